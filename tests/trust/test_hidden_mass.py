"""Posteriors whose weights look perfect while the map misses much of their mass."""

import math

import pytest
import torch

import otstan

pytestmark = pytest.mark.filterwarnings("ignore:The draws are unreliable")


def verdict(log_density, dim, **options):
    return otstan.fit(otstan.Target(log_density, dim=dim), correct=False, **options).diagnose()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spiked", [3, 5])
def test_a_slab_under_a_spike(seed, spiked):
    def log_density(x):
        squared, rest = (part.square().sum(1) / 2 for part in (x[:, :spiked], x[:, spiked:]))
        return (-squared).logaddexp(-squared * 1e4 + spiked * math.log(100)) - rest

    assert verdict(log_density, 5, seed=seed).verdict == "unreliable"


def test_a_light_mode_that_the_map_leaves_out():
    def log_density(x):
        return (-x[:, 0].square() / 2).logaddexp(-(x[:, 0] - 30).square() / 2 + math.log(0.008))

    options = {"family": otstan.Convex(components=1), "inits": {"x": [30.0]}, "seed": 1}
    assert verdict(log_density, 1, **options).verdict == "unreliable"


@pytest.mark.parametrize("seed", range(6))
def test_two_modes_in_many_dimensions(seed):
    def log_density(x):
        return (5 * x[:, 0]).logaddexp(-5 * x[:, 0]) - x.square().sum(1) / 2

    assert verdict(log_density, 300, seed=seed, family="affine").verdict == "unreliable"


def test_a_plateau_beside_a_peak():
    def log_density(x):
        return (-x[:, 0].square() / 2).logaddexp(torch.full_like(x[:, 0], -15))

    assert "improper" in verdict(log_density, 1, seed=1).reasons[0]


def test_a_cauchy_is_not_called_improper():
    fit = otstan.fit(otstan.Target(lambda x: -x[:, 0].square().log1p(), dim=1), seed=1)
    assert fit.diagnose().verdict == "corrected"
    assert (abs(fit.stan_variable("x")) < 1).mean() == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)
