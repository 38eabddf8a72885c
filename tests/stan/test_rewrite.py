import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from otstan.errors import ProgramError
from otstan.stan import Program, engines, open_model
from otstan.stan.engines import HASTY_STEPS

FUNCTIONS = """functions {
  real mine_lpdf(real y, real m) { return normal_lupdf(y | m, 2); }
  real counts_lpmf(int n, real rate) { return poisson_lupmf(n | rate); }
  real poisson_like_lpdf(real y) { return normal_lupdf(y | 0, 2); }
  real part_lpmf(array[] int n, int a, int b, real rate) { return poisson_lupmf(n | rate); }
  void plain_lp(real y) { y ~ normal(1, 2); }
  void cut_lp(real y) { y ~ normal(1, 2) T[-9, ]; }
}"""
NORMAL = stats.norm(1, 2)


def poisson(n, x):
    return stats.poisson.logpmf(n, np.exp(x))


@pytest.mark.parametrize(
    ("statement", "truth"),
    [
        ("x ~ normal(1, 2); // x ~ cauchy(0, 1);", NORMAL.logpdf),
        ("x ~ std_normal();", stats.norm.logpdf),
        ("target += normal_lupdf(x | 1, 2);", NORMAL.logpdf),
        ("if (x < 99) x ~ normal(1, 2); else x ~ cauchy(0, 1);", NORMAL.logpdf),
        ("for (i in {1, 2}) {x, x} ~ normal(1,\n 2);", lambda x: 4 * NORMAL.logpdf(x)),
        ("3 ~ poisson_log(x);", lambda x: poisson(3, x)),
        ("x ~ mine(1);", NORMAL.logpdf),
        ("x ~ poisson_like();", stats.norm(0, 2).logpdf),
        ("3 ~ counts(exp(x));", lambda x: poisson(3, x)),
        ("target += reduce_sum(part_lupmf, {3, 3}, 1, exp(x));", lambda x: 2 * poisson(3, x)),
        ("plain_lp(x);", NORMAL.logpdf),
        ("cut_lp(x);", lambda x: NORMAL.logpdf(x) - NORMAL.logsf(-9)),
        (
            "for (i in 1:2) [x, x] ~ normal(1, 2) T[-4, 5];",
            lambda x: 4 * stats.truncnorm(-2.5, 2, 1, 2).logpdf(x),
        ),
        (
            "3 ~ poisson(exp(x)) T[1, ];",
            lambda x: poisson(3, x) - stats.poisson.logsf(0, np.exp(x)),
        ),
    ],
)
def test_constants_are_restored(load, normal_points, statement, truth):
    density = load(f"{FUNCTIONS} parameters {{ real x; }} model {{ {statement}\n }}")
    points = normal_points(5, 1)
    expected = truth(points[:, 0].numpy())
    np.testing.assert_allclose(density.with_constants()(points), expected, rtol=1e-10)
    constant = density.log_constant(points)
    assert density.evaluations == 10
    np.testing.assert_allclose(density(points) + constant, expected, rtol=1e-10)


def test_a_dropped_term_that_varies_is_no_constant(load, normal_points):
    density = load(
        "parameters { real x; } model { if (x > 0.3) x ~ normal(0, 1); else x ~ normal(0, 2); }"
    )
    assert density.log_constant(normal_points(20, 1)) is None


def test_side_effects_are_not_repeated(load, normal_points):
    density = load(
        """functions { real shift_lp(real x) { target += -x ^ 2; return 0; } }
        parameters { real x; } model { x ~ normal(shift_lp(x), 1) T[-9, ]; }"""
    )
    with pytest.raises(ProgramError, match="truncated"):
        density.with_constants()
    assert density.log_constant(normal_points(3, 1)) is None


@pytest.mark.parametrize(
    "statement",
    [
        "none ~ bernoulli_logit(x);",
        "if (x > -99) none ~ poisson_log(x); else reject(x);",
        "target += binomial_logit_lpmf(none | none, x) + poisson_lccdf(none | exp(x));",
        "rows[1] ~ neg_binomial_2_log(x, 1);",
    ],
)
def test_empty_integer_arrays(load, normal_points, statement):
    density = load(
        f"""data {{ array[0] int none; array[2, 0] int rows; }} parameters {{ real x; }}
        model {{ {statement} 3 ~ poisson_log(x); {{3, 3}} ~ poisson_log(x); }}""",
        {"none": [], "rows": [[], []]},
    )
    points = normal_points(3, 1)
    np.testing.assert_allclose(
        density.with_constants()(points), 3 * poisson(3, points[:, 0].numpy())
    )


def test_empty_integer_arrays_in_generated_quantities(load, normal_points):
    density = load(
        """data { array[0] int none; } parameters { real x; }
        generated quantities { real total = x + poisson_lpmf(none | 1); }"""
    )
    points = normal_points(3, 1)
    np.testing.assert_array_equal(density.outputs(points, 1), points.repeat(1, 2))


def test_print_is_silent(load, normal_points, capfd):
    density = load(
        """transformed data { print("once"); } parameters { real x; }
        model { if (x > 0) print("x; ~", x); else print(x); target += x; }"""
    )
    points = normal_points(50, 1)
    assert density(points).tolist() == points[:, 0].tolist()
    assert capfd.readouterr() == ("", "")


def truncated(distribution, values, below=-np.inf, upper=np.inf):
    log_density = getattr(distribution, "logpdf", None) or distribution.logpmf
    return np.sum(log_density(values) - np.log(distribution.cdf(upper) - distribution.cdf(below)))


Y = np.array([1, 2, 3])


@pytest.mark.parametrize(
    ("statement", "truth"),
    [
        ("y ~ normal(x, 2) T[0, ];", lambda x: truncated(stats.norm(x, 2), Y, 0)),
        ("y ~ normal(1, 2) T[x, ];", lambda x: truncated(NORMAL, Y, x)),
        ("y ~ normal(1, 2) T[, 3 + x];", lambda x: truncated(NORMAL, Y, upper=3 + x)),
        ("x * y ~ std_normal() T[0, 5];", lambda x: truncated(stats.norm(), x * Y, 0, 5)),
        ("if (x > 0) y ~ normal(x, 2) T[0, ];", lambda x: truncated(stats.norm(x, 2), Y, 0)),
        ("y ~ normal(y, 2) T[x, ];", lambda x: truncated(stats.norm(Y, 2), Y, x)),
        ("if (x > 0) k ~ poisson(x) T[1, 4];", lambda x: truncated(stats.poisson(x), Y, 0, 4)),
        ("y ~ normal(1, 2) T[1 + x, ];", lambda x: -np.inf),
        ("y ~ normal(1, 2) T[0, 2 + x];", lambda x: -np.inf),
    ],
)
def test_vectorised_truncation(load, statement, truth):
    density = load(
        f"data {{ vector[3] y; array[3] int k; }} parameters {{ real x; }} model {{ {statement} }}",
        {"y": Y, "k": Y},
    )
    points = torch.tensor([[0.25], [0.75]], dtype=torch.float64, requires_grad=True)
    expected = [truth(x) for x in (0.25, 0.75)]
    np.testing.assert_allclose(density.with_constants()(points.detach()), expected, rtol=1e-10)
    if np.isfinite(expected).all():
        np.testing.assert_allclose(np.diff(density(points.detach())), np.diff(expected), rtol=1e-9)
        assert torch.autograd.gradcheck(density, points)


RATE = """functions {
  vector decay(real t, vector y, real k) { return -k * y; }
  array[] real older(real t, array[] real y, array[] real k, array[] real r, array[] int i) {
    return {-k[1] * y[1]};
  }
}
transformed data { array[0] real r; array[0] int i; }
parameters { real k; }"""


@pytest.mark.parametrize(
    "solution",
    [
        "ode_rk45(decay, [1.0]', 0, {1.0}, k)",
        "ode_ckrk(decay, [1.0]', 0, {1.0}, k)",
        "ode_rk45_tol(decay, [1.0]', 0, {1.0}, 1e-6, 1e-6, 10 * 100000, k)",
        "integrate_ode_rk45(older, {1.0}, 0, {1.0}, {k}, r, i)",
        "integrate_ode_rk45(older, {1.0}, 0, {1.0}, {k}, r, i, 1e-6, 1e-6, 1e6)",
    ],
)
def test_haste_gives_up_only_where_an_ode_is_stiff(load, solution):
    density = load(f"{RATE} model {{ target += {solution}[1, 1]; }}")
    # An explicit solver needs about k / 3 steps.
    rates = torch.tensor([[0.5], [3.0], [20.0 * HASTY_STEPS]], dtype=torch.float64)
    exact, hasty = density(rates), density.hastily(rates)
    torch.testing.assert_close(exact, (-rates[:, 0]).exp(), rtol=0, atol=1e-4)
    assert hasty.tolist() == [*exact[:2].tolist(), -np.inf]
    assert density.evaluations == 6


@pytest.mark.parametrize(
    "solution",
    [
        "ode_bdf(decay, [1.0]', 0, {1.0}, k)",
        "ode_adams(decay, [1.0]', 0, {1.0}, k)",
        "integrate_ode_bdf(older, {1.0}, 0, {1.0}, {k}, r, i)",
        "integrate_ode_adams(older, {1.0}, 0, {1.0}, {k}, r, i)",
    ],
)
def test_haste_keeps_the_tolerances_of_implicit_solvers(load, normal_points, solution):
    density, rates = load(f"{RATE} model {{ target += {solution}[1, 1]; }}"), normal_points(3, 1)
    assert density._instance.hasty is not density._instance.batch
    assert density.hastily(rates).tolist() == density(rates).tolist()


def test_haste_keeps_a_lower_limit_of_the_programs_own(load):
    solution = "ode_rk45_tol(decay, [1.0]', 0, {1.0}, 1e-6, 1e-6, 50, k)"
    density = load(f"{RATE} model {{ target += {solution}[1, 1]; }}")
    values = density.hastily(torch.tensor([[1.0], [1000.0]], dtype=torch.float64))
    assert values.isfinite().tolist() == [True, False]


@pytest.mark.parametrize("steps", [1, 40])
def test_a_fit_is_right_where_haste_fails_in_all_or_part_of_the_posterior(monkeypatch, steps):
    monkeypatch.setattr(engines, "HASTY_STEPS", steps)
    solution = "ode_rk45(decay, [1.0]', 0, {1.0}, 60 * exp(k))[1, 1]"
    text = f"{RATE} model {{ target += 4 * k - 4 * exp(k) + 1e-9 * {solution}; }}"
    fit = otstan.fit(Program("model", text), seed=1, progress=False)
    rates = np.exp(fit.stan_variable("k"))
    skipped = open_model(Program("model", text)).hastily(torch.from_numpy(np.log(rates)[:, None]))
    assert skipped.isinf().double().mean() > 0.2
    assert fit.diagnose().verdict != "unreliable"
    assert stats.kstest(rates, stats.gamma(4, scale=1 / 4).cdf).pvalue > 1e-3
