import numpy as np
import pytest
import torch
from scipy import signal, stats

import otstan
from otstan.checks.tails import explored, heavy_tails
from otstan.correction.evidence import bridge
from otstan.correction.weights import pareto_shape
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.mcmc import runner, tuning
from otstan.mcmc.convergence import effective_size, rank_diagnostics
from otstan.targets.layout import Layout
from otstan.targets.torch_target import TorchDensity


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_pareto_shape(shape):
    count = 5000
    excess = np.sort(stats.genpareto(shape).rvs(count, random_state=1))
    assert pareto_shape(torch.tensor(excess)) == pytest.approx(
        shape, abs=4 * (1 + shape) / count**0.5
    )


def test_ess_of_an_autoregression():
    noise = np.random.default_rng(1).normal(size=(8, 5000, 20))
    draws = torch.tensor(signal.lfilter([1], [1, -0.8], noise, axis=1))
    ratios = effective_size(draws) / (40_000 * 0.2 / 1.8)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20**0.5


def test_rhat_sees_a_chain_of_another_place_or_width():
    draws = torch.tensor(np.random.default_rng(2).normal(size=(4, 500, 3)))
    draws[0, :, 1] += 1.5
    draws[0, :, 2] *= 4
    rhat = rank_diagnostics(draws)[1]
    assert rhat[0] < 1.01 and (rhat[1:] > runner.LARGEST_RHAT).all()


def test_rhat_averages_tied_ranks():
    rng = np.random.default_rng(3)
    draws = rng.poisson([0.1, 1, 30], size=(4, 500, 3)).astype(float)
    draws[0, :, 2] += 3

    def split_rhat(scores):
        halves = scores.reshape(8, 250, 3)
        within = halves.var(1, ddof=1).mean(0)
        return np.sqrt(249 / 250 + halves.mean(1).var(0, ddof=1) / within)

    scores = stats.norm.ppf((stats.rankdata(draws.reshape(-1, 3), axis=0) - 3 / 8) / 2000.25)
    rhat = rank_diagnostics(torch.tensor(draws))[1].numpy()
    assert rhat == pytest.approx(np.maximum(split_rhat(scores), split_rhat(abs(scores))), rel=1e-5)
    assert (rhat[:2] < 1.01).all()


def test_chains_that_never_move_do_not_pass():
    stuck = torch.ones(4, 100, 2, dtype=torch.float64)
    stuck[:, :, 1] += torch.arange(4)[:, None]
    assert (rank_diagnostics(stuck)[1] > runner.STRANDED_RHAT).all()


@pytest.mark.slow
def test_chains_weigh_two_modes_from_a_wrong_metric():
    def part(center, scale):
        return TransportMap.gaussian(*(torch.tensor(v).double() for v in ([center], [[scale]])))

    truth = Mixture((part(-6, 1), part(6, 0.3)), torch.tensor([0.75, 0.25]).double().log())
    metric = Mixture((part(-5.7, 1.2), part(6, 0.25)), torch.tensor([0.5, 0.5]).double().log())
    density = TorchDensity(otstan.Target(lambda x: truth.log_prob(x) + 3, dim=1))
    generator = torch.Generator().manual_seed(1)
    kernel = tuning.start_chains(density, metric, metric.draw(32, generator), generator)
    run = runner.run_chains(runner.Chains(density, kernel, generator), 4000)
    assert run.passes
    error = float(0.75 * 0.25 / run.ess.min()) ** 0.5
    assert float((run.points < 0).double().mean()) == pytest.approx(0.75, abs=4 * error)
    value, error = bridge(density, run, generator)
    assert error < 0.02 and value == pytest.approx(3, abs=4 * error)


@pytest.mark.parametrize(
    ("law", "wild"),
    [(stats.halfcauchy(), True), (stats.lomax(1.5), True), (stats.t(3), False)]
    + [(stats.lognorm(0.8), False), (stats.bernoulli(0.015), False)],
)
def test_only_tails_without_a_variance_are_wild(law, wild):
    values = law.rvs((4000, 20), random_state=1) + np.random.default_rng(2).normal(
        0, 0.01, (4000, 20)
    )
    tails = heavy_tails(values, Layout(tuple(f"x.{i}" for i in range(20)), 20, 20))
    assert sum(tail.wild for tail in tails) == 20 * wild


@pytest.mark.parametrize("fault", ["none", "one chain", "cut short"])
def test_a_tail_is_explored_if_all_chains_visit_all_of_it(fault):
    # Quantiles of a Pareto tail of shape 1.5, less its last 4% if it is cut short.
    levels = np.random.default_rng(1).uniform(0.04 * (fault == "cut short"), 1, 4000)
    if fault == "one chain":
        levels = levels[np.argsort(levels > 0.01, kind="stable")]
    values = levels[:, None] ** -1.5
    (tail,) = heavy_tails(values, Layout(("x",), 1, 1))
    assert explored(tail, values, chains=32) == (fault == "none")


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("shapes", [(0.13, 50), (50, 0.13)])
def test_a_probability_piled_at_a_bound_is_no_tail_cut_short(shapes, declared):
    values = np.random.default_rng(1).beta(*shapes, size=(4000, 1))
    (tail,) = heavy_tails(values, Layout(("x",), 1, 1), ["x"] * declared)
    assert tail.wild and explored(tail, values, chains=32) == declared
