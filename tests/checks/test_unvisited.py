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


@pytest.mark.parametrize(
    ("means", "sds", "tail"),
    [((-100, 100), (1, 1), (-400, 100)), ((0, 0), (1e-4, 1), (-40, 8))],
    ids=["two modes", "a spike"],
)
def test_the_bulk_may_have_any_shape(means, sds, tail):
    def log_density(x):
        parts = [normal(x[:, 0], *part) + math.log(0.5) for part in zip(means, sds, strict=True)]
        parts.append(normal(x[:, 0], *tail) + math.log(0.05))
        return torch.stack(parts).logsumexp(0) + normal(x[:, 1], 0, 1)

    density = TorchDensity(otstan.Target(log_density, 2))
    for seed in range(10):
        draws, generator = bulk(seed)
        for half, mean, sd in zip(draws.chunk(2), means, sds, strict=True):
            half[:, 0].mul_(sd).add_(mean)
        assert unvisited_axes(density, draws, AXES, generator).tolist() == [0]


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
def test_chains_keep_their_draws_if_the_budget_ends_in_this_check(monkeypatch):
    def beyond_the_budget(density, draws, *_):
        density(draws[:1].expand(int(density.allowance) + 1, -1))

    monkeypatch.setattr("otstan.sampling.sampler.Attempt.cheaply", lambda self: None)
    monkeypatch.setattr("otstan.sampling.sampler.unvisited_axes", beyond_the_budget)
    target = otstan.Target(lambda x: -x.square().sum(1) / 2, 2)
    report = otstan.fit(target, seed=1, max_evaluations=200_000).diagnose()
    assert (report.verdict, report.method) == ("unreliable", "mcmc")
    assert "budget" in report.reasons[0]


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
