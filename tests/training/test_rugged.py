"""Rugged posteriors, against exact answers: lattices of modes, shells and steps."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from benchmarks import rugged
from otstan.checks.audit import Audit
from otstan.checks.verdict import Finding
from otstan.discrete.strata import Stratum, total_mass
from otstan.rungs import exact_sampler
from otstan.search.tempering import Reference, temper
from otstan.search.tiling import joined, tiled
from otstan.targets.torch_target import TorchDensity

pytestmark = pytest.mark.filterwarnings("ignore:This evidence cannot be compared")

# In standard errors. The worst of a hundred facts passes it once in 1,500 fits.
LIMIT = 4.5


def fitted(tmp_path, program, data=None):
    (tmp_path / "m.stan").write_text(program)
    fit = otstan.fit(tmp_path / "m.stan", data, seed=1, progress=False)
    assert fit.diagnose().verdict != "unreliable"
    return fit


def check_evidence(fit, exact):
    assert fit.log_evidence.error < 0.05
    assert abs(fit.log_evidence.value - exact) < LIMIT * fit.log_evidence.error


def check_cells(draws, edges, masses, ess):
    """Pearson's test of the counts between the edges, with the rare cells pooled."""
    seen, rare = np.histogram(draws, edges)[0] / len(draws), masses * ess < 10
    seen, masses = (np.append(v[~rare], v[rare].sum())[: len(v)] for v in (seen, masses))
    assert stats.chi2.sf(ess * ((seen - masses) ** 2 / masses).sum(), len(masses) - 1) > 1e-4


@pytest.mark.parametrize(
    "problem",
    [
        rugged.eggbox,
        pytest.param(rugged.loggamma, marks=pytest.mark.slow),
        pytest.param(lambda: rugged.shells(4), marks=pytest.mark.slow, id="shells"),
    ],
)
def test_the_problems_of_nested_sampling(tmp_path, problem):
    problem = problem()
    fit = fitted(tmp_path, problem.program, problem.data)
    draws = fit.draws_pd()[problem.columns].to_numpy()
    assert problem.worst(draws, min(fit.diagnose().ess, len(draws)))[0] < LIMIT
    check_evidence(fit, problem.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(("rugged_size", "spread", "ordinary"), [(2, 2, 0), (1, 8, 20)])
def test_a_lattice_of_more_modes_than_the_search_lists(tmp_path, rugged_size, spread, ordinary):
    program = f"""
    parameters {{ vector[{rugged_size}] x; vector[{ordinary}] z; }}
    model {{
      target += normal_lpdf(x | 0.3, {spread}) + 10 * sum(cos(2 * pi() * x));
      target += std_normal_lpdf(z);
    }}"""
    fit, grid = fitted(tmp_path, program), np.arange(-60.5, 60.5, 0.001) + 0.0005
    masses = stats.norm.pdf(grid, 0.3, spread) * np.exp(10 * np.cos(2 * np.pi * grid)) * 0.001
    cells = masses.reshape(121, -1).sum(1) / masses.sum()
    for x in fit.stan_variable("x").T:
        check_cells(x, np.arange(-60.5, 61), cells, fit.diagnose().ess)
    modes = fit.modes().filter(like="x[").to_numpy()
    weights = cells if rugged_size == 1 else np.outer(cells, cells)
    places = np.argwhere(weights >= 0) - 60
    listed = abs(places[:, None] - modes).max(2).min(1) < 0.1
    # A tile can span two light modes, which are then listed as one.
    assert weights.ravel()[listed].sum() > 0.8
    assert "tempered populations" in str(fit.diagnose())
    check_evidence(fit, rugged_size * np.log(masses.sum()))


def test_what_the_tiles_of_a_level_leave_out_widens_the_error_of_the_whole():
    plain = exact_sampler(Audit.exact(torch.zeros(0).double(), 1), 0.0)
    strata = Stratum(0, plain), Stratum(1, plain.found(Finding("tiled", numbers=(0.02,))))
    assert total_mass(strata) == pytest.approx((np.log(2), 0.01))


def test_a_density_with_steps(tmp_path):
    heights = np.random.default_rng(0).normal(0, 1.5, 40)
    program = """
    data { vector[40] h; }
    parameters { real<lower=0, upper=40> x; real y; }
    model {
      for (k in 1:40) if (x >= k - 1 && x < k) target += h[k];
      target += normal_lpdf(y | x / 10, 1);
    }"""
    fit = fitted(tmp_path, program, {"h": heights})
    check_cells(fit.stan_variable("x"), np.arange(41), special.softmax(heights), fit.diagnose().ess)
    check_evidence(fit, special.logsumexp(heights))


def test_a_population_and_its_tiles_find_modes_of_unequal_width():
    centers = torch.tensor([[-6.0, 0], [0, 5], [7, -2]], dtype=torch.float64)
    widths, weights = centers.new_tensor([1, 0.2, 0.5]), centers.new_tensor([0.2, 0.5, 0.3])

    def log_density(x):
        distances = (x[:, None] - centers).square().sum(2) / widths**2
        return (weights.log() - 2 * widths.log() - distances / 2).logsumexp(1)

    size, generator = 2000, torch.Generator().manual_seed(1)
    reference = Reference(0 * centers[0], 8 * torch.eye(2).double(), 2)
    with torch.no_grad():
        state = temper(TorchDensity(otstan.Target(log_density, 2)), reference, size, generator)
    tiles = tiled(state.points, state.gradients, generator)
    modes = joined(tiles, state.points, torch.full_like(state.values, 1 / size))
    assert len(modes.parts) == 3
    # The population's own shares are rough. As a proposal, its tiles must give the exact ones.
    points = tiles.draw(size, generator)
    shares = (log_density(points) - tiles.log_prob(points)).softmax(0)
    ess, nearest = 1 / shares.square().sum(), torch.cdist(points, centers).argmin(1)
    assert ess > size / 2
    errors = (weights * (1 - weights) / ess).sqrt()
    assert ((nearest.bincount(shares) - weights).abs() < LIMIT * errors).all()


def test_modes_among_steps_are_not_taken_for_all(tmp_path):
    """Ascents stop at the steps, and the first modes' own checks all pass."""
    program = """
    parameters { real<lower=0, upper=40> x; real y; }
    model {
      for (k in 1:400) if (x >= k / 10.0 - 0.1 && x < k / 10.0) target += 0.15 * (k % 2);
      target += log_mix(0.5, normal_lpdf(x | 10, 1), normal_lpdf(x | 30, 1));
      y ~ normal(0, 1);
    }"""
    fit = fitted(tmp_path, program)
    assert "tempered populations" in str(fit.diagnose())
    check_cells(fit.stan_variable("x"), [0, 20, 40], np.array([0.5, 0.5]), fit.diagnose().ess)
