"""Tails that chains never enter, weighed from the chains' own draws."""

import math

import numpy as np
import pytest
import torch

import otstan
from otstan.checks.unvisited import EDGE_SHARE, shares_beyond, unvisited_axes
from otstan.targets.torch_target import TorchDensity
from tests.training.test_scan import normal, program

AXES, REPEATS = torch.arange(2), 200


def with_slab(weight):
    """The first coordinate has so much mass, for each unit in its bulk, spread around -40."""

    def log_density(x):
        slab = normal(x[:, 0], -40, 8) + math.log(weight)
        return normal(x[:, 0], 0, 1).logaddexp(slab) + normal(x[:, 1], 0, 1)

    return TorchDensity(otstan.Target(log_density, 2))


def bulk(seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(40_000, 2, generator=generator, dtype=torch.float64), generator


def test_the_estimate_is_the_mass_beyond_the_draws():
    density, (draws, generator) = with_slab(0.02), bulk(1)
    shares = np.array([shares_beyond(density, draws, AXES, generator) for _ in range(REPEATS)])
    errors = shares.std(0) / REPEATS**0.5
    # The normal's own tails add up to twice the edge's share.
    gaps = shares.mean(0) - [0.02 + EDGE_SHARE, EDGE_SHARE]
    assert (abs(gaps) < EDGE_SHARE + 4 * errors).all()


@pytest.mark.parametrize(("weight", "missed"), [(0.02, [0]), (0.002, []), (1e-30, [])])
def test_only_a_tail_that_matters_is_named(weight, missed):
    for seed in range(10):
        draws, generator = bulk(seed)
        assert unvisited_axes(with_slab(weight), draws[:4000], AXES, generator).tolist() == missed


def test_rounding_error_is_no_tail():
    def log_density(x):
        noise = 300 * (1e15 * x[:, 0]).sin()
        return normal(x[:, 0], 0, 1).where(x[:, 0] < 30, noise) + normal(x[:, 1], 0, 1)

    density = TorchDensity(otstan.Target(log_density, 2))
    draws, generator = bulk(1)
    assert not len(unvisited_axes(density, draws, AXES, generator))


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
def test_chains_that_miss_a_ledge_among_many_parameters_are_not_trusted(tmp_path):
    prior = "log_mix(0.02, gamma_lpdf(s | 0.06, 17), normal_lpdf(s | 1.4, 0.7))"
    model = f"z ~ std_normal(); target += {prior};"
    fit = otstan.fit(program(tmp_path, "real<lower=0> s; vector[300] z;", model), seed=1)
    # The gamma and the normal put 2.1% of the mass there.
    right = abs((fit.stan_variable("s") < 0.02).mean() - 0.021) < 0.01
    assert right or "The chains missed a tail of s" in " ".join(fit.diagnose().reasons)
