"""A second mode of one global, which the groups' own fit does not hint at."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from benchmarks.trial import RIGHT, measure, outcome
from benchmarks.trial_cases import Case, generate
from benchmarks.trial_laws import Component, Hierarchy
from otstan.job import Job, running
from otstan.maps.groups import Grouping
from otstan.maps.mixture import Mixture
from otstan.multilevel.choice import Multilevel
from otstan.multilevel.design import Design
from otstan.multilevel.landmarks import Landmarks
from otstan.options import Options
from otstan.stan import open_model

MU, LOG_TAU = 0, 1
CENTRED = "z ~ normal(mu, tau); y ~ normal(z, 0.3);"
NONCENTRED = "z ~ std_normal(); y ~ normal(mu + tau * z, 0.3);"


def with_second_mode(tmp_path, centred, varied, place, width, named, **options):
    """A fit whose second mode has a third of the mass, and its exact law."""
    y = np.random.default_rng(1).normal(1, 2.5, 30)
    slab = Component(0.0, np.zeros(2), np.array([5.0, 1.5]))
    other = Component(0.0, np.zeros(2), slab.width.copy(), named=named)
    other.location[varied], other.width[varied] = place, width
    law = Hierarchy([slab], y, np.ones(30), centred, varied)
    odds = np.log(0.5) + law.log_likelihood(slab) - law.log_likelihood(other)
    law = replace(law, components=[slab, replace(other, log_weight=odds)])
    (tmp_path / "m.stan").write_text(law.program)
    return otstan.fit(tmp_path / "m.stan", law.data, seed=1, progress=False, **options), law


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centred", "varied", "place", "width", "named"),
    [
        (True, MU, 1.4, 1e-4, True),
        (False, MU, 0.6, 1e-3, False),
        (True, MU, -60, 0.03, True),
        (False, MU, -12, 1, False),
        (False, LOG_TAU, 6, 0.05, False),
        (True, LOG_TAU, -11, 0.06, True),
        (True, LOG_TAU, -8, 0.06, False),
        (True, LOG_TAU, -14, 0.3, False),
    ],
    ids=["named spike", "spike", "far and narrow", "far and wide", "far scale", "deep neck"]
    + ["unnamed in a neck", "deeper neck"],
)
def test_it_gets_its_weight(tmp_path, centred, varied, place, width, named):
    fit, law = with_second_mode(tmp_path, centred, varied, place, width, named)
    draws = np.column_stack([fit.stan_variable(name) for name in ("mu", "log_tau", "effect")])
    assert fit.diagnose().verdict != "unreliable"
    judged = Case(1, "multilevel", law, 1, 0).judge(draws, fit.diagnose().ess)
    assert judged["right"], judged["worst"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_locals_are_fitted_in_a_neck_and_in_a_far_light_mode(tmp_path, seed):
    """That has 1% of the mass, and a scale 200 times the other's."""
    law = generate(600229).law
    (tmp_path / "m.stan").write_text(law.program)
    fit = otstan.fit(tmp_path / "m.stan", law.data, seed=seed, progress=False)
    rng = np.random.default_rng(1)
    for mode in range(2):
        shared, x = law.within(mode, 400, rng), rng.normal(size=(400, len(law.y)))
        points, log_det = fit.map.local.push(torch.from_numpy(np.hstack([shared, x])))
        prior = np.exp(-2 * shared[:, 1:])
        precision = prior + law.se**-2
        mean = (prior * shared[:, :1] + law.y / law.se**2) / precision
        exact = stats.norm.logpdf(points[:, 2:], mean, precision**-0.5).sum(1)
        # Weights whose divergence is 0.05 nats keep about nine tenths of their points effective.
        assert (stats.norm.logpdf(x).sum(1) - log_det.numpy() - exact).mean() < 0.05


@pytest.mark.parametrize(
    ("weight", "count", "lost"), [(0.01, 5, True), (0.01, 18, False), (0.3, 500, True)]
)
def test_draws_that_clearly_lack_half_of_a_weighed_mode_have_lost_it(weight, count, lost):
    centers, weights = torch.tensor([[0.0], [30.0]]).double(), torch.tensor([1 - weight, weight])
    modes = Mixture.of_gaussians(centers, torch.ones(2, 1, 1).double(), weights.double().log())
    draws = torch.randn(4000, 1, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    draws[:count] += 30
    assert bool(Landmarks(torch.tensor([0]), modes).lost(draws)) == lost


@pytest.mark.slow
def test_a_mode_too_deep_for_any_map_is_not_dropped_in_silence(tmp_path, monkeypatch):
    # The check of the chains' tails meets this mode at some seeds, and would hide the one tested.
    monkeypatch.setattr("otstan.multilevel.sampler.LARGEST_CHECKED", 0)
    with pytest.warns(otstan.OtstanWarning, match="lack a mode at another value of log_tau"):
        fit, _ = with_second_mode(tmp_path, True, LOG_TAU, -21, 0.3, True, draws=20)
    assert fit.diagnose().verdict == "unreliable"
    fit.save(tmp_path / "fit.otstan")
    with pytest.warns(otstan.OtstanWarning, match="lack a mode"):
        otstan.load(tmp_path / "fit.otstan").sample(100, seed=1)


def test_gaussian_groups_are_solved_in_two_steps_from_a_million_sd_away(tmp_path):
    y = np.random.default_rng(1).normal(1, 2.5, 30)
    (tmp_path / "m.stan").write_text(
        """data { vector[30] y; } parameters { real mu, log_tau; vector[30] z; }
        model { target += normal_lpdf(z | mu, exp(log_tau)) + normal_lpdf(y | z, 1); }"""
    )
    density = open_model(tmp_path / "m.stan", {"y": y})
    job = Job(density, Options(), torch.Generator())
    grouping = Grouping(torch.arange(2), torch.arange(2, 32)[:, None])
    start = torch.from_numpy(np.append([1, -12], y))
    marginal = Design(job, grouping, start, scale=np.exp(-12)).marginal
    value = marginal(start[None, :2])
    assert density.evaluations <= 2 * 3
    assert float(value) == pytest.approx(stats.norm.logpdf(y, 1).sum(), abs=0.01)
    slope = marginal.evaluate(torch.tensor([[0.5, -12.0]]).double(), gradient=True)[1][0, 0]
    assert float(slope) == pytest.approx((y - 0.5).sum(), abs=0.01)


@pytest.mark.slow
def test_a_light_slab_beside_a_spike_counts_for_its_variance():
    """It has 0.8% of the mass, and is 190 times as wide."""
    assert outcome(measure(200049)) == RIGHT


@pytest.mark.slow
def test_a_spike_with_under_one_per_cent_of_the_mass_is_kept():
    assert outcome(measure(300398)) == RIGHT


@pytest.mark.slow
def test_a_first_mode_that_proves_to_have_no_mass_is_no_rival():
    assert outcome(measure(3300098)) == RIGHT


def log_t(x, freedom, scale):
    return stats.t.logpdf(x, freedom, 0, scale)


def share_near_data(y, level, log_prior):
    """The mass of mu beyond half of `level`, by quadrature, for twelve groups."""
    around = np.sinh(np.linspace(-17, 17, 3001)) * 1e-4
    mu, tau = np.unique([around, level + around]), np.geomspace(1e-3, 1e4, 600)[:, None]
    variances = tau**2 + 0.3**2
    values = -6 * (np.log(variances) + (y.var() + (y.mean() - mu) ** 2) / variances)
    values += log_prior(mu) + np.log(np.gradient(mu)) + log_t(tau, 3, 2.5) + np.log(tau)
    return special.softmax(values)[:, mu > level / 2].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "log_prior", "level", "groups"),
    [
        ("mu ~ student_t(3, 0, 2.5);", lambda x: log_t(x, 3, 2.5), 1000, CENTRED),
        ("mu ~ student_t(3, 0, 0.001);", lambda x: log_t(x, 3, 0.001), 7, NONCENTRED),
        (
            "target += log(exp(normal_lpdf(mu | 0, 0.001)) + exp(normal_lpdf(mu | 0, 100)));",
            lambda x: np.logaddexp(*stats.norm.logpdf(x, 0, [[0.001], [100]])),
            1.5,
            NONCENTRED,
        ),
    ],
    ids=["far data", "a narrow heavy tail", "a mixture by hand"],
)
def test_the_scale_does_not_take_the_blame_for_a_location(
    tmp_path, prior, log_prior, level, groups
):
    (tmp_path / "m.stan").write_text(f"""
    data {{ vector[12] y; }}
    parameters {{ real mu; real<lower=0> tau; vector[12] z; }}
    model {{ {prior} tau ~ student_t(3, 0, 2.5); {groups} }}""")
    y = np.random.default_rng(1).normal(level, 0.9, 12)
    fit = otstan.fit(tmp_path / "m.stan", {"y": y}, seed=1, progress=False)

    exact = share_near_data(y, level, log_prior)
    report, seen = fit.diagnose(), (fit.stan_variable("mu") > level / 2).mean()
    assert report.verdict != "unreliable"
    assert abs(seen - exact) <= 4 * np.sqrt(abs(exact * (1 - exact)) / report.ess) + 1e-9


@pytest.mark.slow
def test_a_convex_map_is_not_trusted_where_the_scale_takes_the_blame(tmp_path):
    """By quadrature, 97% of the mass has mu near the data. The only joint peak has it at zero."""
    (tmp_path / "m.stan").write_text(f"""
    data {{ vector[12] y; }}
    parameters {{ real mu; real<lower=0> tau; vector[12] z; }}
    model {{ mu ~ student_t(3, 0, 0.001); tau ~ student_t(3, 0, 2.5); {CENTRED} }}""")
    y = np.random.default_rng(1).normal(7, 0.9, 12)
    with pytest.warns(otstan.OtstanWarning, match="another value of mu, which holds about 9[5-8]%"):
        fit = otstan.fit(tmp_path / "m.stan", {"y": y}, seed=1, family="convex", progress=False)
    assert fit.diagnose().verdict == "unreliable"


def test_a_map_that_only_looks_for_modes_takes_no_budget_and_no_place_in_the_history(tmp_path):
    (tmp_path / "m.stan").write_text("""
    data { vector[20] y; } parameters { real mu; real<lower=0> tau; vector[20] z; }
    model { mu ~ normal(0, 5); tau ~ lognormal(0, 0.2); z ~ normal(mu, tau); y ~ normal(z, 0.3); }
    """)
    data = {"y": np.random.default_rng(1).normal(1, 1, 20)}
    fit = partial(otstan.fit, tmp_path / "m.stan", data, family="affine", seed=1, progress=False)
    free, bounded = fit(), fit(max_evaluations=10**6)
    assert bounded.evaluations_by_stage["training"] < free.evaluations_by_stage["training"]
    assert not free._record.provenance.history


@pytest.mark.filterwarnings("ignore:This evidence cannot be compared")
def test_an_evidence_from_refused_weights_has_no_error_to_trust(tmp_path):
    """The budget ends before the chains' own estimate."""
    (tmp_path / "m.stan").write_text(
        "parameters { vector[30] x; } model { target += 1.5 * sum(x) - sum(exp(x)); }"
    )
    fit = partial(otstan.fit, tmp_path / "m.stan", family="affine", seed=1, progress=False)
    whole = fit(max_evaluations=10**7)
    short = fit(max_evaluations=whole.evaluations - 500)
    assert short.diagnose().method == "mcmc"
    assert whole.log_evidence.error < 0.1 and short.log_evidence.error == np.inf


def test_draws_whose_evidence_another_map_outweighs_have_lost_mass(stan_models):
    data = {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
    density = open_model(stan_models / "eight_schools_centered.stan", data)
    with running(density, Options(seed=1), progress=False) as job:
        multilevel = Multilevel(job, None)
        sampler = multilevel.best(eager=False).attempt.sampler
        points, value = sampler.map.draw(100, job.generator), sampler.log_mass[0]
    assert multilevel.lost(points, (value - 0.5, 0.01)) is None
    assert multilevel.lost(points, (value - 3, 1.0)) is None
    mu = density.unconstrained_slice("mu")
    points[:, mu] += 100
    place, share = multilevel.lost(points, (value - 3, 0.01))
    assert (place, share) == (mu.start, pytest.approx(1 - np.exp(-3)))


@pytest.mark.slow
@pytest.mark.parametrize("refit", [False, True])
def test_a_narrow_mode_that_the_user_starts_in_is_kept(tmp_path, refit):
    (tmp_path / "m.stan").write_text("""
    data { vector[60] y; real weight; }
    parameters { vector[2] b; real<lower=0> tau; vector[60] z; }
    model {
      target += log_mix(weight, normal_lpdf(b | [6, -6], 0.05), normal_lpdf(b | 0, 1));
      tau ~ lognormal(0, 0.3);
      z ~ normal(sum(b), tau);
      y ~ normal(z, 1);
    }""")
    y = np.random.default_rng(1).normal(0, 1.5, 60)
    fit = partial(otstan.fit, tmp_path / "m.stan", seed=1, progress=False)
    start = fit({"y": y, "weight": 0}) if refit else "auto"
    found = fit({"y": y, "weight": 0.4}, inits={"b": [6, -6]}, warm_start=start)

    tau = np.geomspace(0.1, 10, 400)
    variances = 1 + tau**2
    rest = stats.norm.logpdf(np.log(tau), 0, 0.3) - 29.5 * np.log(variances)
    rest -= 30 * y.var() / variances
    masses = [
        special.logsumexp(rest + stats.norm.logpdf(y.mean(), 0, np.sqrt(variances / 60 + spread)))
        for spread in (2 * 0.05**2, 2)
    ]
    exact, report = special.softmax(masses + np.log([0.4, 0.6]))[0], found.diagnose()
    assert report.verdict != "unreliable"
    assert abs((found.b[:, 0] > 4).mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / report.ess)
