import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import otstan
from benchmarks.hierarchies import CENTRED, NONCENTRED, NormalHierarchy
from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.correction.weights import weigh
from otstan.errors import ArgumentError
from otstan.job import running
from otstan.maps.conditional import ConditionalMap
from otstan.multilevel.choice import CLOSE, Multilevel
from otstan.multilevel.marginal import Marginal
from otstan.multilevel.necks import LARGEST_UNVISITED, missed_tails, unvisited_tails
from otstan.options import Options
from otstan.result import posterior_of
from otstan.stan import open_model

LEVELS = np.array([0.01, 0.05, 0.5, 0.95])
NECK = NormalHierarchy(40, 0.1)
FORMS = {
    "centred": CENTRED,
    "noncentred": NONCENTRED,
    "multiplier": CENTRED.replace("[J] theta", "<offset=mu, multiplier=tau>[J] theta"),
}


def fitted(folder, program, data=None, **options):
    (folder / "model.stan").write_text(program)
    return otstan.fit(folder / "model.stan", data, seed=1, progress=False, **options)


def assert_levels(draws, values, quantiles, levels=LEVELS):
    report = draws.diagnose()
    assert report.verdict != "unreliable"
    shares = (values[:, None] <= quantiles).mean(0)
    assert (abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / report.ess)).all()


def assert_evidence(fit, truth):
    assert abs(fit.log_evidence.value - truth) < 4 * fit.log_evidence.error < 0.1


@pytest.fixture(scope="module")
def neck(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("neck"), CENTRED, NECK.data)


@pytest.mark.parametrize("spread", [0.1, 5.0])
@pytest.mark.parametrize("program", FORMS.values(), ids=FORMS)
def test_all_forms_are_right_without_mcmc_in_a_neck_and_out_of_it(tmp_path, program, spread):
    truth = NormalHierarchy(85, spread)
    fit = fitted(tmp_path, program, truth.data)
    assert isinstance(fit.map, ConditionalMap) and fit.diagnose().method != "mcmc"
    assert fit.evaluations < 25_000
    assert_levels(fit, fit.stan_variable("tau"), truth.tau_quantile(LEVELS))
    exact = truth.draws(400_000, seed=1)["theta"][:, 0]
    assert_levels(fit, fit.stan_variable("theta")[:, 0], np.quantile(exact, LEVELS))
    assert_evidence(fit, truth.log_evidence)


def test_the_report_names_the_globals_and_the_groups(neck):
    notes = " ".join(neck.diagnose().notes)
    assert "globals are mu, tau" in notes and "40 independent groups" in notes and "theta" in notes


def test_a_saved_fit_draws_the_same_and_starts_another(neck, tmp_path):
    neck.save(tmp_path / "run.otstan")
    loaded = otstan.load(tmp_path / "run.otstan")
    more = [fit.sample(500, seed=2, progress=False).draws_pd() for fit in (neck, loaded)]
    pd.testing.assert_frame_equal(*more)
    assert neck.sample(100, seed=1, correct=False, progress=False).evaluations == 0
    other = NormalHierarchy(40, 0.5)
    again = fitted(tmp_path, CENTRED, other.data, warm_start=loaded)
    assert_levels(again, again.stan_variable("tau"), other.tau_quantile(LEVELS))


def test_the_other_views_of_a_fit_take_a_conditional_map(neck):
    assert neck.modes()["weight__"].tolist() == [1]
    exact = NECK.draws(20_000, seed=1)["mu"].var()
    assert neck.inv_metric()[0] == pytest.approx(exact, rel=0.15)
    box = neck.simultaneous_intervals(0.9, ["mu"], method="region")
    assert box.loc["mu", "lower"] < np.quantile(neck.stan_variable("mu"), 0.001)


@pytest.mark.slow
def test_a_thousand_groups_have_the_right_evidence_and_region(tmp_path):
    truth = NormalHierarchy(1000, 1.0)
    fit = fitted(tmp_path, CENTRED, truth.data)
    assert abs(fit.log_evidence.value - truth.log_evidence) < 0.05
    inside = fit.credible_region(0.9).contains(truth.draws(5000, seed=1))
    assert abs(inside.mean() - 0.9) < 0.02


def test_the_check_sees_a_neck_that_even_weights_hide(neck):
    posterior = posterior_of(neck)
    density, whole = posterior.density, posterior.sampler.proposal
    # Its locals are right, but its scale is kept out of the lowest fifth of the posterior.
    floor = math.log(NECK.tau_quantile(0.2))

    class Shallow(type(whole.shared)):
        def propose(self, count, generator):
            drawn = super().propose(2 * count, generator)
            rows = (drawn.points[:, 1] > floor).nonzero()[:count, 0]
            return type(drawn)(*(field[rows] for field in vars(drawn).values()))

        def log_prob(self, points):
            return super().log_prob(points).where(points[:, 1] > floor, -math.inf)

    blend = whole.shared
    shallow = whole.replace(shared=Shallow(blend.main, blend.centers, blend.factors, blend.shares))
    with running(density, Options(seed=1), progress=False) as job:
        marginal = Marginal(density, whole.local.grouping, whole.local.shapes, job.generator)
        for proposal, sound in ((whole, True), (shallow, False)):
            pool = weigh(density, proposal, 4000, job.generator)
            assert pool.ess > 0.7 * len(pool) and pool.light_tailed
            share = missed_tails(marginal, proposal, pool, job.generator)
            assert (share < LARGEST_MISSED_SHARE) == sound


def test_the_check_sees_a_neck_that_chains_never_enter(neck):
    posterior, exact = posterior_of(neck), NECK.draws(4000, seed=1)
    density, nested = posterior.density, posterior.sampler.proposal
    draws = torch.tensor(np.column_stack([exact["mu"], np.log(exact["tau"])]))
    with running(density, Options(seed=1), progress=False) as job:
        marginal = Marginal(density, nested.local.grouping, nested.local.shapes, job.generator)
        for floor, expected in ((0, [False, False]), (NECK.tau_quantile(0.1), [False, True])):
            shares = unvisited_tails(
                marginal, nested.metric, draws[exact["tau"] > floor], job.generator
            )
            assert (shares > LARGEST_UNVISITED).tolist() == expected


def test_skewed_groups_of_a_torch_target_have_the_right_evidence():
    counts = torch.tensor(np.random.default_rng(1).negative_binomial(1, 0.4, 200)).double()

    def log_density(x):
        """Gamma rates of an unknown rate, on the log scale, with Poisson counts."""
        b, u = x[:, :1], x[:, 1:]
        return (2 * b + (2 + counts) * u - (1 + b.exp()) * u.exp()).sum(1) - b[:, 0] ** 2 / 2

    grid, shape = np.linspace(-3, 3, 6001), 2 + counts.numpy()
    heights = 400 * grid - shape.sum() * np.logaddexp(0, grid) - grid**2 / 2
    truth = special.logsumexp(heights) + math.log(0.001) + special.gammaln(shape).sum()
    fit = otstan.fit(otstan.Target(log_density, 201), seed=1, progress=False)
    assert fit.map.local.curved and fit.diagnose().method != "mcmc"
    assert_evidence(fit, truth)
    quantiles = np.interp(LEVELS, special.softmax(heights).cumsum(), grid + 0.0005)
    assert_levels(fit, fit.stan_variable("x")[:, 0], quantiles)


COUPLED = """data { int N; int A; int B; matrix[N, A] Za; matrix[N, B] Zb; vector[N] y; }
parameters { real mu; vector<lower=0>[2] tau; vector[A] a; vector[B] b; }
model {
  target += std_normal_lpdf(mu) + exponential_lpdf(tau | 1);
  target += std_normal_lpdf(a) + normal_lpdf(b | 0, tau[2]);
  target += normal_lpdf(y | mu + Za * (tau[1] * a) + Zb * b, 1);
}"""


@pytest.mark.parametrize("levels", [12, 70])
def test_crossed_effects_are_right(tmp_path, levels):
    rng, rows = np.random.default_rng(1), np.arange(levels * 5)
    first, second = np.eye(levels)[rows // 5], np.eye(7)[rng.integers(7, size=len(rows))]
    y = (
        first @ rng.normal(size=levels)
        + second @ rng.normal(0, 0.5, 7)
        + rng.normal(size=len(rows))
    )
    data = {"N": len(y), "A": levels, "B": 7, "Za": first, "Zb": second, "y": y}
    fit = fitted(tmp_path, COUPLED, data)
    assert isinstance(fit.map, ConditionalMap) and fit.diagnose().method != "mcmc"

    design, grid = np.column_stack([np.ones(len(y)), first, second]), np.arange(-7, 2, 0.06)
    gram, scores, heights = design.T @ design, design.T @ y, np.empty((len(grid), len(grid)))
    for i, j in np.ndindex(heights.shape) if levels < 20 else np.ndindex(20, len(grid)):
        i = i if levels < 20 else i + 107
        sd = np.exp(np.repeat([0, grid[i], grid[j]], [1, levels, 7]))
        root = np.linalg.cholesky(np.eye(len(sd)) + sd * gram * sd[:, None])
        half = np.linalg.solve(root, sd * scores)
        heights[i, j] = half @ half / 2 - np.log(root.diagonal()).sum()
    prior = grid - np.exp(grid)
    heights = (heights + prior + prior[:, None])[slice(None) if levels < 20 else slice(107, 127)]
    assert_evidence(
        fit, special.logsumexp(heights) + stats.norm.logpdf(y).sum() + 2 * math.log(0.06)
    )
    masses = special.softmax(heights).sum(0).cumsum()
    assert_levels(
        fit, fit.stan_variable("tau")[:, 1], np.exp(np.interp(LEVELS, masses, grid + 0.03))
    )


@pytest.mark.slow
def test_two_modes_of_the_globals_get_their_weights(tmp_path):
    """The sign of a loading is known only from its prior."""
    program = """data { int J; vector[J] y; } parameters { real loading; vector[J] z; }
    model { loading ~ normal(0.4, 2); z ~ std_normal(); y ~ normal(loading * z, 1); }"""
    y = np.random.default_rng(1).normal(0, 3, 300)
    fit = fitted(tmp_path, program, {"J": len(y), "y": y})
    grid = np.linspace(-5, 5, 4001)
    heights = stats.norm.logpdf(y, 0, np.hypot(grid, 1)[:, None]).sum(1) - (grid - 0.4) ** 2 / 8
    share = special.softmax(heights)[grid < 0].sum()
    assert len(fit.modes()) == 2 and fit.diagnose().method != "mcmc"
    assert_levels(fit, fit.stan_variable("loading"), np.zeros(1), np.array([share]))


@pytest.mark.parametrize("square", [4, 16, 100])
def test_groups_with_two_modes_are_not_given_one(tmp_path, square):
    program = """parameters { real<lower=0> tau; vector[6] theta; }
    model {
      tau ~ lognormal(2, 0.1); theta ~ normal(0, tau);
      target += normal_lpdf(theta[1:5] | 1, 1) + normal_lpdf(square(theta[6]) | 16, 1);
    }""".replace("16", str(square))
    fit = fitted(tmp_path, program)
    assert_levels(fit, fit.stan_variable("theta")[:, 5], np.zeros(1), np.array([0.5]))


def test_the_family_can_be_forced_or_refused(tmp_path):
    funnel = "parameters { real v; real x; } model { v ~ normal(0, 3); x ~ normal(0, exp(v / 2)); }"
    fit = fitted(tmp_path, funnel, family="conditional")
    assert isinstance(fit.map, ConditionalMap)
    assert_levels(fit, fit.stan_variable("v"), stats.norm.ppf(LEVELS, 0, 3))
    with pytest.raises(ArgumentError, match="global parameters"):
        fitted(tmp_path, "parameters { real x; } model { x ~ std_normal(); }", family="conditional")


@pytest.mark.parametrize("budget", [50, 3000, 13_000])
@pytest.mark.filterwarnings("ignore::otstan.OtstanWarning")
def test_a_budget_is_kept(tmp_path, budget):
    fit = fitted(tmp_path, CENTRED, NECK.data, family="conditional", max_evaluations=budget)
    assert fit.evaluations <= budget
    assert (fit.diagnose().verdict == "unreliable") == (budget < 10_000)


@pytest.mark.parametrize(
    "name", ["hospitals", "falcons", "radon_slopes", "bird_counts", "pilots", "disease_map"]
)
def test_reference_posteriors(shared, name):
    folder = shared / "multilevel" / name
    fit = otstan.fit(folder / "model.stan", folder / "data.json", seed=1, progress=False)
    assert fit.diagnose().verdict != "unreliable" and fit.diagnose().method != "mcmc"
    reference = pd.read_csv(folder / "reference.csv").set_index("name")
    draws = fit.draws_pd()[reference.index]
    for column, level in (("q5", 0.05), ("q50", 0.5), ("q95", 0.95)):
        allowed = 4.5 * np.sqrt(level * (1 - level) * (1 / reference["ess"] + 1 / 2000)) + 0.005
        assert (abs((draws <= reference[column]).mean() - level) <= allowed).all()


@pytest.mark.slow
def test_a_conflict_of_prior_and_data_has_both_its_modes(tmp_path):
    """Either the mean leaves its prior for the groups, or their scale grows to reach them."""
    program = """data { int J; vector[J] y; }
    parameters { real mu; real<lower=0> tau; vector[J] z; }
    model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ normal(mu, tau); y ~ normal(z, 1); }"""
    y = 50 + np.linspace(-2.3, 2.3, 14)
    fit = fitted(tmp_path, program, {"J": len(y), "y": y})
    logs = np.linspace(-10, 7, 2000)
    covariances = (1 + np.exp(2 * logs))[:, None, None] * np.eye(len(y)) + 25
    heights = np.array([stats.multivariate_normal.logpdf(y, cov=c) for c in covariances])
    masses = special.softmax(heights + logs + stats.cauchy.logpdf(np.exp(logs), 0, 5))
    share = masses[logs < math.log(10)].sum()
    assert 0.02 < share < 0.98
    assert_levels(fit, fit.stan_variable("tau"), np.array([10]), np.array([share]))


def test_hundreds_of_censored_values_get_curves(tmp_path):
    program = """data { int N, M; vector[N] y; }
    parameters { real mu; real<lower=0> sigma; vector<lower=30>[M] censored; }
    model { y ~ normal(mu, sigma); censored ~ normal(mu, sigma); }"""
    y = np.random.default_rng(1).normal(0, 25, 2000)
    (tmp_path / "model.stan").write_text(program)
    data = {"N": int((y < 30).sum()), "M": int((y >= 30).sum()), "y": y[y < 30]}
    density = open_model(tmp_path / "model.stan", data)
    with running(density, Options(seed=1), progress=False) as job:
        found = Multilevel(job, None).best(eager=False)
    # A Gaussian misses a logarithm of an exponential by 0.08 nats, which adds up to over 15.
    assert found.divergence < CLOSE
