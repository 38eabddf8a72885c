"""Posteriors whose weights look perfect while the map misses much of their mass."""

import math

import pytest
import torch

import otstan
from otstan.checks.improper import flat_directions
from otstan.checks.probe import LARGEST_MISSED_SHARE, ridge_share
from otstan.checks.ridges import USUAL_COST
from otstan.correction.weights import weigh
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.proposal import Defensive
from otstan.targets.torch_target import TorchDensity

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The draws are unreliable")]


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


def collinear(x, prior_sd=math.inf):
    """Two coefficients of one predictor, in inches and in centimetres, and a log scale."""
    squares = 4 + (x[:, 0] + 2.54 * x[:, 2] - 1).square()
    return -5 * x[:, 1] - squares / (2 * x[:, 1]).exp() - (x[:, 0] / prior_sd).square() / 2


@pytest.mark.parametrize("seed", range(2))
def test_an_endless_ridge_off_the_axes_is_named(seed):
    reason = verdict(collinear, 3, seed=seed).reasons[0]
    assert reason.endswith("does not fall off along x[1], x[3].")


def test_a_ridge_is_named_however_far_its_gaussian_has_grown():
    density = TorchDensity(otstan.Target(collinear, dim=3))
    center = torch.tensor([254_001.3, 0.45, -100_000], dtype=torch.float64)
    scale = torch.tensor([[2.54e12, 0, 0], [0, 0.3, 0], [-1e12, 0, 0.3]], dtype=torch.float64)
    assert flat_directions(density, TransportMap.gaussian(center, scale), None) == ["x[1]", "x[3]"]


def test_a_long_ridge_with_an_end_is_not_called_improper():
    reasons = verdict(lambda x: collinear(x, 1e5), 3, seed=1, family="affine").reasons
    assert not any("improper" in reason for reason in reasons)


def test_a_fall_that_rounding_hides_is_no_plateau():
    density = TorchDensity(otstan.Target(lambda x: -1e40 * x[:, 0] ** 2 - x[:, 1] ** 2, dim=2))
    astray = TransportMap.gaussian(torch.ones(2).double(), torch.eye(2).double())
    assert flat_directions(density, astray, None) == []


def test_a_cauchy_is_not_called_improper():
    fit = otstan.fit(otstan.Target(lambda x: -x[:, 0].square().log1p(), dim=1), seed=1)
    assert fit.diagnose().verdict == "corrected"
    assert (abs(fit.stan_variable("x")) < 1).mean() == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_curved_ridge(seed):
    """As where a rate saturates: beyond a bend, only the ratio of two parameters is known."""

    def log_density(x):
        gap = x[:, 1] - x[:, 0].logaddexp(torch.full_like(x[:, 0], 2.4)) + 2.6
        return (x - (2 * x).exp().log1p()).sum(1) - (gap / 0.04).square() / 2

    # This map fits the stretch before the bend.
    center, factor = torch.tensor([-0.4, -0.14]), torch.tensor([[1.1, 0], [0.06, 0.05]])
    flat = TransportMap.gaussian(center.double(), factor.double())
    density, generator = TorchDensity(otstan.Target(log_density, dim=2)), torch.Generator()
    pool = weigh(density, Defensive(flat), 2048, generator.manual_seed(seed))
    assert ridge_share(density, Defensive(flat), pool, flat, generator) > LARGEST_MISSED_SHARE


@pytest.mark.parametrize("dim", [100, 400])
@pytest.mark.parametrize("bend, found", [(0.0, False), (20.0, True)])
def test_a_curved_ridge_among_many_parameters(dim, bend, found):
    """Beyond x₀ = 1.8, which holds 3.6% of the mass, x₁ follows x₀ out of the map's reach."""

    def log_density(x):
        gap = x[:, 1] - bend * (x[:, 0] - 1.8).clamp(min=0)
        return -(x.square().sum(1) - x[:, 1].square() + gap.square()) / 2

    ones = torch.ones(dim).double()
    flat = TransportMap.diagonal(0 * ones, ones)
    flat = flat if dim > DENSE_LIMIT else TransportMap.gaussian(0 * ones, ones.diag())
    density, generator = TorchDensity(otstan.Target(log_density, dim=dim)), torch.Generator()
    pool = weigh(density, Defensive(flat), 2048, generator.manual_seed(1))
    share = ridge_share(density, Defensive(flat), pool, flat, generator)
    assert (share > LARGEST_MISSED_SHARE) == found


def test_a_gaussian_has_no_ridge():
    exact = TransportMap.gaussian(
        torch.zeros(2).double(), torch.tensor([[1, 0], [3, 0.1]]).double()
    )
    density, generator = TorchDensity(otstan.Target(exact.log_prob, dim=2)), torch.Generator()
    pool = weigh(density, Defensive(exact), 2048, generator.manual_seed(1))
    assert ridge_share(density, Defensive(exact), pool, exact, generator) == 0
    assert density.evaluations - len(pool) <= USUAL_COST
