"""A collapsed model gives the density of the program as written, or is not used."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit

import otstan
from otstan.stan import collapse

ROWS, GROUPS = 3000, 5
RNG = np.random.default_rng(1)
GROUP = RNG.integers(GROUPS, size=ROWS)
X = RNG.normal(size=(ROWS, GROUPS))
DATA = {
    "g": GROUP + 1,
    "X": X,
    "y": RNG.gamma(2, size=ROWS),
    "u": RNG.beta(2, 3, size=ROWS),
    "k": RNG.poisson(2, size=ROWS).clip(max=9),
    "hit": RNG.integers(2, size=ROWS),
}
PROGRAM = f"""
data {{
  array[{ROWS}] int g, k, hit; matrix[{ROWS}, {GROUPS}] X; vector[{ROWS}] y, u;
}}
parameters {{ vector[{GROUPS}] a; real s; }}
model {{ vector[{GROUPS}] b = 0.5 + a / 4; real t = 1 + s / 2; %s }}
"""
y, u, k, hit = (DATA[name] for name in ("y", "u", "k", "hit"))
# `b` and `t` leave their support at some points, which must then have no density.
TERMS = {
    "normal_lpdf(y | X * b, t)": lambda b, t: stats.norm.logpdf(y, X @ b, t),
    "normal_id_glm_lpdf(y | X, 1, b, t)": lambda b, t: stats.norm.logpdf(y, 1 + X @ b, t),
    "normal_lpdf(y | t, b[g])": lambda b, t: stats.norm.logpdf(y, t, b[GROUP]),
    "lognormal_lpdf(y | b[g], t)": lambda b, t: stats.lognorm.logpdf(y, t, 0, np.exp(b[GROUP])),
    "student_t_lpdf(to_vector(k) | 3, b[g], t)": lambda b, t: stats.t.logpdf(k, 3, b[GROUP], t),
    "exponential_lpdf(y | b[g])": lambda b, t: stats.expon.logpdf(y, 0, 1 / b[GROUP]),
    "gamma_lpdf(y | t, b[g])": lambda b, t: stats.gamma.logpdf(y, t, 0, 1 / b[GROUP]),
    "inv_gamma_lpdf(y | t, b[g])": lambda b, t: stats.invgamma.logpdf(y, t, 0, b[GROUP]),
    "beta_lpdf(u | t, b[g])": lambda b, t: stats.beta.logpdf(u, t, b[GROUP]),
    "poisson_lpmf(k | b[g])": lambda b, t: stats.poisson.logpmf(k, b[GROUP]),
    "poisson_log_lpmf(k | b[g])": lambda b, t: stats.poisson.logpmf(k, np.exp(b[GROUP])),
    "bernoulli_lpmf(hit | b[g])": lambda b, t: stats.bernoulli.logpmf(hit, b[GROUP]),
    "bernoulli_logit_lpmf(hit | b[g])": lambda b, t: stats.bernoulli.logpmf(hit, expit(b[GROUP])),
    "binomial_lpmf(k | 9, b[g])": lambda b, t: stats.binom.logpmf(k, 9, b[GROUP]),
    "neg_binomial_2_lpmf(k | b[g], t)": lambda b, t: np.where(
        min(t, *b) > 0, stats.nbinom.logpmf(k, t, t / (t + b[GROUP])), np.nan
    ),
}


@pytest.mark.parametrize("term", TERMS)
def test_values_walls_and_gradients(load, normal_points, term):
    density = load(PROGRAM % f"target += {term};", DATA)
    assert density._collapsed
    points = 1.5 * normal_points(60, density.dim)
    wanted = [TERMS[term](0.5 + p[:-1] / 4, 1 + p[-1] / 2).sum() for p in points.numpy()]
    wanted = np.nan_to_num(wanted, nan=-np.inf, neginf=-np.inf)
    values, gradients = density.with_gradient(points)
    np.testing.assert_allclose(values, wanted, rtol=1e-11)
    np.testing.assert_allclose(density(points), wanted, rtol=1e-11)
    assert density._collapsed.trusted
    usual, sound = density._instance.batch.evaluate(points, True, True)[1], values.isfinite()
    torch.testing.assert_close(gradients[sound], usual[sound], rtol=1e-9, atol=1e-7)


def test_a_loop_collapses_too_on_any_thread_and_leaves_no_switch_set(load, normal_points):
    before = dict(os.environ)
    loop = f"for (n in 1:{ROWS}) target += poisson_log_lpmf(k[n] | a[g[n]]);"
    density = load(PROGRAM % loop, DATA)
    points = normal_points(8, density.dim)
    with ThreadPoolExecutor(1) as pool:
        values = pool.submit(density, points).result()
    assert density._collapsed and dict(os.environ) == before
    wanted = stats.poisson.logpmf(k, points[:, GROUP].exp()).sum(1)
    np.testing.assert_allclose(values, wanted, rtol=1e-11)


def test_precise_data_far_from_the_origin_lose_no_digits(load):
    """Raw sums of squares would be wrong by whole nats here."""
    x = 1e6 + X[:, 0]
    data = {"x": x, "y": 3e6 + 2 * x + 1e-2 * X[:, 1]}
    density = load(
        f"""data {{ vector[{ROWS}] x, y; }} parameters {{ real a, b; }}
        model {{ target += normal_lpdf(y | a + b * x, 1e-2); }}""",
        data,
    )
    wanted = stats.norm.logpdf(1e-2 * X[:, 1], 0, 1e-2).sum()
    value = density(torch.tensor([[3e6, 2.0]], dtype=torch.float64))
    # Each datum was rounded by 5e-10, which is 5e-8 sd.
    assert density._collapsed and float(value) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    "statements",
    [
        "hit ~ bernoulli_logit(X * b);",
        "y ~ normal(b[g], t); hit ~ bernoulli_logit(X * b); k ~ poisson_log(X * a);",
        "y ~ normal(b[g], t); if (s > 0) target += lgamma(1 + s);",
    ],
    ids=["no repeats", "little to gain", "a branch"],
)
def test_other_models_keep_their_threads(load, statements):
    assert load(PROGRAM % statements, DATA)._collapsed is None


def test_a_model_that_disagrees_is_not_used(load, monkeypatch):
    fast = collapse._fast

    def refused(built, **switches):
        return fast(built._replace(data=built.data.replace('"k":[', '"hit":[', 1)), **switches)

    def swapped(built, **switches):
        data = built.data.replace('"y"', '"v"').replace('"u"', '"y"').replace('"v"', '"u"')
        return fast(built._replace(data=data), **switches)

    for fault in (refused, swapped):
        monkeypatch.setattr(collapse, "_fast", fault)
        assert load(PROGRAM % "y ~ normal(b[g], t); k ~ poisson(t);", DATA)._collapsed is None


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_tight_fit_on_raw_timestamps_goes_back_to_the_usual_model(tmp_path, seed):
    (tmp_path / "m.stan").write_text(
        f"""data {{ vector[{ROWS}] t, y; }} parameters {{ real a, b; real<lower=0> sigma; }}
        model {{ y ~ normal(a + b * t, sigma); }}"""
    )
    rng = np.random.default_rng(3)
    seconds = rng.uniform(0, 3600, ROWS)
    data = {"t": 1.7e9 + seconds, "y": seconds + 0.006 * rng.normal(size=ROWS)}
    fit = otstan.fit(tmp_path / "m.stan", data, seed=seed, progress=False)
    assert fit.diagnose().verdict != "unreliable"
    fit.save(tmp_path / "fit.otstan")
    # Under flat priors, the squared residuals over sigma² are χ² with N - 3 degrees of freedom.
    squares = np.polyfit(seconds, data["y"], 1, full=True)[1][0]
    for draws in (fit, otstan.load(tmp_path / "fit.otstan").sample(4000, seed=2)):
        mean = (squares / draws.stan_variable("sigma") ** 2).mean()
        assert mean == pytest.approx(ROWS - 3, abs=4.5 * (2 * ROWS / draws.diagnose().ess) ** 0.5)
