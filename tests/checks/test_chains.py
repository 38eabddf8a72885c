"""The last rung: it stays exact where it refines its steps and where it non-centres."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import matched
from otstan.maps.mixture import Mixture
from otstan.maps.noncentring import Noncentring
from otstan.mcmc.hmc import State, transition
from otstan.mcmc.kernel import Changed
from otstan.potentials.quadratic import LowRank
from otstan.result import posterior_of
from otstan.sampling.sample import thinned
from otstan.stan import Program
from otstan.targets.torch_target import TorchDensity

pytestmark = pytest.mark.slow


def normal(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def hierarchy(x):
    """x[0] is a log scale and x[1] a mean, for the rest."""
    members = (x[:, 2:] - x[:, 1:2]) / x[:, :1].exp()
    return -(x[:, :2].square().sum(1) + members.square().sum(1)) / 2 - members.shape[1] * x[:, 0]


def hierarchy_draws(count, dim, seed):
    z = normal(count, dim, seed=seed)
    return torch.cat([z[:, :2], z[:, 1:2] + z[:, :1].exp() * z[:, 2:]], dim=1)


def density_of(log_density, dim):
    return TorchDensity(otstan.Target(log_density, dim=dim))


def test_refined_trajectories_keep_exact_draws_exact():
    """The step suits the funnel's mouth alone, so the neck is reached only by refining."""
    count, density, generator = 40_000, density_of(hierarchy, 3), torch.Generator().manual_seed(1)
    start = state = State.at(density, hierarchy_draws(count, 3, seed=2))
    metric = Mixture.of(TransportMap.gaussian(torch.zeros(3).double(), torch.eye(3).double()))
    sizes = torch.full((count,), 0.7, dtype=torch.float64)
    for _ in range(6):
        move = transition(density, metric, state, sizes, 3, generator, refinements=3)
        state = move.state
    assert move.refined.double().mean() > 0.2
    moved = (state.points != start.points).any(1)
    assert moved[start.points[:, 0] < -2].double().mean() > 0.9
    scale, mean, member = state.points.mT
    for standard in (scale, mean, (member - mean) / scale.exp()):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


@pytest.mark.parametrize(("draws", "chains"), [(4000, 32), (2048, 32), (5000, 1), (1000, 1)])
def test_chains_are_exported_whole_or_as_one(draws, chains):
    length = math.ceil(max(draws, 4000) / 32)
    owners = np.arange(32.0).repeat(length)[:, None]
    keep, _, laid_out = thinned(owners, 32, draws)
    assert laid_out == chains
    assert chains == 1 or (owners[keep].reshape(32, -1) == np.arange(32)[:, None]).all()


def test_a_jump_in_the_density_ends_refinement(monkeypatch):
    """No step is short enough for a jump, and yet it is no divergence."""
    monkeypatch.setattr("otstan.sampling.sampler.Attempt.cheaply", lambda attempt: None)

    def log_density(x):
        return -x[:, 0].square() / 2 - 6.0 * (x[:, 0] > 1)

    fit = otstan.fit(otstan.Target(log_density, dim=1), seed=1, family="affine", progress=False)
    assert (
        fit.diagnose().verdict == "corrected" and posterior_of(fit).sampler.kernel.refinements == 0
    )
    assert fit.draws().shape == (125, 32, 2) and fit.sample(1000, seed=1).chains == 1
    row = fit.summary().loc["x[1]"]
    dropped = 1 - math.exp(-6)
    mean = -dropped * stats.norm.pdf(1) / (1 - dropped * stats.norm.sf(1))
    assert abs(row["mean"] - mean) < 4 * row["mcse"]


def change(parents, seed):
    child = torch.ones(5).double().index_fill(0, torch.tensor(parents), 0)
    center, width = normal(len(parents), seed=seed), torch.full((len(parents),), 1.5).double()
    coefficients = 0.3 * normal(3, 2 * len(parents), 5, seed=seed + 1) * child
    return Noncentring(torch.tensor(parents), center, width, child, coefficients)


def test_changes_of_variables_match_autograd():
    outer, inner, u = change([0, 3], seed=1), change([1], seed=3), normal(6, 5, seed=5)

    def place(point):
        return outer.forward(inner.forward(point[None])[0])[0][0]

    def log_density(point):
        return hierarchy(place(point)[None])[0] + torch.func.jacrev(place)(point).slogdet()[1]

    view = Changed(density_of(hierarchy, 5), (outer, inner))
    values, gradients = view.with_gradient(u)
    outputs = torch.from_numpy(view.outputs(u, 0))
    torch.testing.assert_close(outputs, torch.stack([place(point) for point in u]))
    torch.testing.assert_close(view.unconstrain({"x": outputs}), u)
    torch.testing.assert_close(values, torch.stack([log_density(point) for point in u]))
    torch.testing.assert_close(gradients, torch.stack([torch.func.grad(log_density)(p) for p in u]))
    placed, _ = outer.forward(u)
    torch.testing.assert_close(outer.inverse(placed), u)


def test_the_low_rank_metric_finds_a_direction_with_fewer_points_than_dimensions():
    dim, zeros = 1000, torch.zeros(1000).double()
    direction, z = torch.ones(dim).double() / dim**0.5, normal(300, dim, seed=1)
    along = (z @ direction)[:, None] * direction
    frame = TransportMap(zeros, zeros + 1, LowRank(zeros, zeros, zeros[:0], zeros[:, None][:, :0]))
    # The sd along it is 2, which the points' own leading directions would not show.
    form = matched(frame, z + along, along / 2 - z, torch.Generator().manual_seed(1)).potential
    assert form.log_eigenvalues.exp().tolist() == pytest.approx([2], rel=0.1)
    assert abs(form.basis[:, 0] @ direction) > 0.99


def test_a_centred_hierarchy_is_corrected_and_saved(tmp_path):
    program = tmp_path / "centred.stan"
    program.write_text(
        """parameters { real log_scale; real mu; vector[40] member; }
        model {
          target += normal_lpdf(log_scale | 0, 0.5) + std_normal_lpdf(mu);
          target += normal_lpdf(member | mu, exp(log_scale));
        }"""
    )
    fit = otstan.fit(program, seed=1, family="affine", progress=False)
    assert fit.diagnose().method == "mcmc" and posterior_of(fit).sampler.kernel.changes
    assert abs(fit.log_evidence.value) < 4 * fit.log_evidence.error < 0.1
    fit.save(tmp_path / "run.otstan")
    for draws in (fit, otstan.load(tmp_path / "run.otstan").sample(seed=2, progress=False)):
        assert draws.diagnose().verdict == "corrected"
        table = draws.draws_pd()
        points = torch.tensor(table.iloc[:, 1:].to_numpy())
        np.testing.assert_allclose(table["lp__"], posterior_of(fit).density(points), rtol=1e-9)
        for name, sd in (("log_scale", 0.5), ("mu", 1), ("member[1]", (1 + math.exp(0.5)) ** 0.5)):
            row = draws.summary().loc[name]
            assert abs(row["mean"]) < 4 * row["mcse"]
            # No kurtosis here is above 5.
            assert abs(row["sd"] / sd - 1) < 4 / row["ess"] ** 0.5


CURVED = """parameters { real<lower=0> shape; real a; real b; }
model { shape ~ inv_gamma(0.6, 0.3); a ~ normal(0, 1); b ~ normal(a ^ 2, 0.5); }"""


@pytest.fixture
def by_chains(monkeypatch):
    monkeypatch.setattr("otstan.sampling.sampler.Attempt.cheaply", lambda attempt: None)
    options = {"seed": 1, "warm_start": "optimize", "family": "affine", "progress": False}
    return lambda: otstan.fit(Program("model", CURVED), **options)


def test_a_wild_tail_costs_only_its_own_mean_and_sd(by_chains, tmp_path):
    fit = by_chains()
    report, table = fit.diagnose(), fit.summary()
    assert (report.method, report.verdict, report.unstable) == ("mcmc", "corrected", ["shape"])
    assert table["unstable"].tolist() == [True, False, False] and "tails of shape" in str(report)
    assert "unstable" not in fit.summary("a")
    for p in (0.05, 0.5, 0.95):
        share = (fit.shape <= stats.invgamma(0.6, scale=0.3).ppf(p)).mean()
        assert abs(share - p) < 4 * (p * (1 - p) / 2000) ** 0.5
    fit.save(tmp_path / "fit")
    assert otstan.load(tmp_path / "fit").diagnose().unstable == ["shape"]


def test_chains_that_did_not_explore_a_wild_tail_are_refused(by_chains, monkeypatch):
    monkeypatch.setattr("otstan.checks.mixing.explored", lambda *_: False)
    with pytest.warns(otstan.OtstanWarning, match="tails of shape.*not shown to explore"):
        fit = by_chains()
        monkeypatch.setattr("otstan.checks.mixing.heavy_tails", lambda *_: [])
        # A later run that happens to show no such tail keeps the first one's verdict.
        assert fit.sample(100, seed=2, progress=False).diagnose().verdict == "unreliable"
    assert fit.diagnose().verdict == "unreliable" and fit.diagnose().unstable == []


def test_a_rounded_low_rank_metric_keeps_exact_draws_exact():
    """One direction is ten thousand times narrower than the diagonal, and the scales are wild."""
    count, dim, generator = 20_000, 6, torch.Generator().manual_seed(1)
    zeros, basis = torch.zeros(dim).double(), torch.linalg.qr(normal(dim, 2, seed=2)).Q
    form = LowRank(zeros, zeros, torch.tensor([1e-4, 30.0]).double().log(), basis)
    gaussian = TransportMap(zeros, torch.logspace(-12, 12, dim).double(), form)
    density = density_of(lambda y: -form.solve(y / gaussian.scale).square().sum(1) / 2, dim)
    state = State.at(density, gaussian(normal(count, dim, seed=3)))
    sizes = torch.full((count,), 0.4, dtype=torch.float64)
    for _ in range(5):
        move = transition(density, Mixture.of(gaussian), state, sizes, 4, generator)
        state = move.state
    assert move.acceptance.mean() > 0.9
    for standard in gaussian.inverse(state.points).mT:
        assert stats.kstest(standard, "norm").pvalue > 1e-3
