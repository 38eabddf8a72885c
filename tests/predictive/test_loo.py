"""Leave-one-out against closed forms and quadrature, and what it says when it cannot be mended."""

import json
import warnings

import bridgestan
import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import log_expit, logsumexp

import otstan
from otstan.predictive.refit import bridged
from otstan.stan import Program, open_model

pytest.importorskip("arviz")

REGRESSION = """
data { int N; matrix[N, 2] X; vector[N] y; }
parameters { vector[2] beta; real<lower=0> v; }
model { v ~ inv_gamma(2, 1); beta ~ normal(0, 10 * sqrt(v)); y ~ normal(X * beta, sqrt(v)); }
generated quantities {
  vector[N] log_lik, y_rep;
  for (n in 1:N) {
    log_lik[n] = normal_lpdf(y[n] | X[n] * beta, sqrt(v));
    y_rep[n] = normal_rng(X[n] * beta, sqrt(v));
  }
}
"""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(text):
        path = tmp_path_factory.mktemp("program") / "model.stan"
        path.write_text(text)
        return path

    return write


def regression(outlier):
    """Data whose first point is this far off, and each point's Student-t predictive density."""
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(30), rng.normal(size=30)])
    y, exact = X.sum(1) + rng.normal(size=30) + outlier * (np.arange(30) == 0), []
    for n in range(30):
        A, b = np.delete(X, n, 0), np.delete(y, n)
        precision = A.T @ A + np.eye(2) / 100
        mean, shape = np.linalg.solve(precision, A.T @ b), 2 + len(b) / 2
        variance = (1 + (b @ b - mean @ precision @ mean) / 2) / shape
        variance *= 1 + X[n] @ np.linalg.solve(precision, X[n])
        exact.append(stats.t.logpdf(y[n], 2 * shape, X[n] @ mean, variance**0.5))
    return {"N": 30, "X": X, "y": y}, np.array(exact)


@pytest.fixture(scope="module")
def fit(write):
    return otstan.fit(write(REGRESSION), regression(12)[0], seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(("outlier", "method"), [(12, "adapted"), (300, "refit")])
def test_an_outlier_is_mended(write, outlier, method):
    data, exact = regression(outlier)
    fit = otstan.fit(write(REGRESSION), data, seed=1)
    with pytest.warns(otstan.OtstanWarning, match=r"too high.*log_lik\[1\]: max_evaluations"):
        plain = fit.loo(max_evaluations=0)
    assert plain.pointwise.elpd.iloc[0] - exact[0] > 1 and plain.evaluations == 0
    assert plain.pointwise.method.iloc[0] == "failed" and "could not be mended" in str(plain)

    loo = fit.loo()
    table = loo.pointwise
    assert table.method.iloc[0] == method and table.pareto_k.iloc[0] > 0.7
    assert (table.method == "psis").sum() > 25 and not loo.failures
    assert (abs(table.elpd - exact) < np.minimum(5 * table.mcse, 0.15)).all()
    # The points share their draws, so their errors can all lean one way.
    noise = 3 * table.mcse.sum()
    assert loo.elpd == pytest.approx(exact.sum(), abs=noise)
    assert loo.se == pytest.approx(30**0.5 * exact.std(), abs=noise)
    lpd = logsumexp(fit.log_lik, 0) - np.log(len(fit))
    assert loo.p_loo == pytest.approx((lpd - exact).sum(), abs=noise)
    gap = plain.elpd - loo.elpd
    assert plain.difference(loo) == pytest.approx((gap, gap * (29 / 30) ** 0.5), abs=noise)


@pytest.mark.slow
def test_it_repeats_after_saving_and_keeps_to_a_budget(fit, tmp_path):
    loo = fit.loo()
    fit.save(tmp_path / "run")
    assert otstan.load(tmp_path / "run").loo().pointwise.equals(loo.pointwise)
    assert fit.loo(seed=2).elpd != loo.elpd
    with pytest.warns(otstan.OtstanWarning, match="max_evaluations"):
        assert 0 < fit.loo(max_evaluations=1500).evaluations <= 1500


def test_a_matrix_of_terms_at_the_draws_of_an_exact_map(write):
    text = """data { vector[4] y; } parameters { real m; } transformed parameters {
    matrix[2, 2] ll; for (n in 0:3) ll[n % 2 + 1, n %/% 2 + 1] = normal_lpdf(y[n + 1] | m, 1); }
    model { target += sum(ll); }"""
    y = np.array([0.1, 20, -0.3, 0.5])
    fit = otstan.fit(write(text), {"y": y}, seed=1)
    table = fit.loo("ll").pointwise
    assert fit.diagnose().method == "map" and table.method["ll[2,1]"] == "adapted"
    exact = stats.norm.logpdf(y, (y.sum() - y) / 3, (4 / 3) ** 0.5)
    assert (abs(table.elpd - exact) < 4 * table.mcse).all() and table.mcse.max() < 0.06


def test_one_observation_a_group(shared, write):
    folder = shared / "multilevel" / "hospitals"
    data = json.loads((folder / "data.json").read_text())
    program = """generated quantities { vector[H] log_lik;
    for (h in 1:H) log_lik[h] = binomial_logit_lpmf(deaths[h] | operations[h], risk[h]); }"""
    fit = otstan.fit(write((folder / "model.stan").read_text() + program), data, seed=9)
    # Each hospital's risk is integrated out, on a grid of the level and the log variation.
    level, log_variation = np.linspace(-5, -0.5, 91)[:, None], np.linspace(-11, 4, 46)
    z = np.linspace(-7, 7, 281)
    risk = level[..., None] + np.exp(log_variation / 2)[:, None] * z
    dies, lives, weights = log_expit(risk), log_expit(-risk), stats.norm.logpdf(z) + np.log(0.05)
    terms = [
        logsumexp(k * dies + (n - k) * lives + weights, -1)
        + stats.binom.logpmf(k, n, 0.5)
        + n * np.log(2)
        for n, k in zip(data["operations"], data["deaths"], strict=True)
    ]
    prior = stats.norm.logpdf(level, 0, 100) - 0.001 * (log_variation + np.exp(-log_variation))
    joint = prior + sum(terms)
    exact = [logsumexp(joint) - logsumexp(joint - term) for term in terms]
    loo = fit.loo()
    assert (abs(loo.pointwise.elpd - exact) < 4 * loo.pointwise.mcse).all()
    assert loo.pointwise.mcse.max() < 0.06 and loo.evaluations < 6 * fit.evaluations


@pytest.mark.slow
def test_an_observation_that_alone_makes_the_posterior_proper(write):
    text = """parameters { real x; } model { 1 ~ normal(x, 1); }
    generated quantities { real log_lik = normal_lpdf(1 | x, 1); }"""
    with pytest.warns(otstan.OtstanWarning, match="could not be mended.*refit"):
        row = otstan.fit(write(text), seed=1).loo(max_evaluations=60_000).pointwise.iloc[0]
    assert (row.method, row.mcse) == ("failed", np.inf)


def test_what_cannot_be_mended_says_why(write):
    text = """parameters { real x; } model { x ~ normal(0, 1); }
    generated quantities { real log_lik = -3 * x ^ 2 + uniform_rng(0, 1); real flat = -1; }"""
    fit = otstan.fit(write(text), seed=1)
    with pytest.warns(otstan.OtstanWarning, match="depends on random numbers"):
        assert list(fit.loo().failures) == ["log_lik"]
    flat = fit.loo("flat")
    assert flat.elpd == pytest.approx(-1) and flat.pointwise.method.tolist() == ["psis"]

    model = fit._record.density._instance.batch.model
    assert isinstance(model, bridgestan.StanModel)
    with pytest.warns(otstan.OtstanWarning, match="needs the program's text"):
        otstan.fit(model, seed=1).loo()


def test_bad_input(fit, write):
    with pytest.raises(otstan.OtstanError, match="'ll'.*generated quantities"):
        fit.loo("ll")
    text = "parameters { real x; } model { x ~ normal(0, 1); } generated quantities { "
    unset = otstan.fit(write(text + "vector[2] log_lik; log_lik[1] = -x ^ 2; }"), seed=1)
    with pytest.raises(otstan.OtstanError, match=r"no finite value of log_lik\[2\]"):
        unset.loo()
    with warnings.catch_warnings(action="ignore"):
        one = otstan.fit(write(text + "real log_lik = x / 9; }"), seed=1).loo()
        with pytest.raises(otstan.OtstanError, match="same observations"):
            fit.loo(max_evaluations=0).difference(one)


@pytest.mark.parametrize(
    ("blocks", "index"),
    [
        ("transformed parameters { real t = -s * m ^ 2; } model { MODEL }", ()),
        (
            """model { real w = 1; MODEL } generated quantities { // It has the model's local name.
            real<lower=0> w = s, u = 2 * s; real r = normal_rng(0, 1); simplex[2] p = [0.25, 0.75]';
            array[2] vector<upper=0>[3] t; print(r);
            for (i in 1:2) for (j in 1:3) t[i, j] = -p[i] * j * w * u * m ^ 2; }""",
            (2, 3),
        ),
    ],
)
def test_the_rewritten_program_lacks_just_that_term(blocks, index):
    blocks = blocks.replace("MODEL", "m ~ normal(1, s); s ~ gamma(2, 2);")
    whole = open_model(Program("m", f"parameters {{ real m; real<lower=0> s; }} {blocks}"))
    points = torch.randn(5, 2, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    m, s = points.requires_grad_()[:, 0], points[:, 1].exp()
    expected = whole(points) + (4.5 * s if index else 1) * s * m**2
    values, gradients = whole.without_term("t", index).with_gradient(points)
    assert torch.allclose(values, expected)
    assert torch.allclose(gradients, torch.autograd.grad(expected.sum(), points)[0])


def test_the_bridge_between_two_sets_of_draws():
    # x is N(0, 1) without the observation 2 ~ N(x, 1), and N(1, 1/2) with it.
    rng = np.random.default_rng(1)
    own, without = (stats.norm.logpdf(2, rng.normal(*law, 4000)) for law in ((1, 0.5**0.5), (0, 1)))
    estimate = bridged(own, 4000, without, 4000)
    assert abs(estimate.value - stats.norm.logpdf(2, 0, 2**0.5)) < 4 * estimate.error < 0.1
