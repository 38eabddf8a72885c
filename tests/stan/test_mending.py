"""What the records of CmdStan cannot show: closed forms, messages and what is left out."""

import os

import numpy as np
import pytest
import stanli
import torch
from scipy import signal, special, stats

import otstan
from otstan.errors import DataError, OtstanWarning, ProgramError
from otstan.stan import Program, cmdstan, coverage, embedded, fusion, mending, pruning, rewrite
from otstan.stan.mending import control
from otstan.stan.syntax import parse

FUNCTIONS = """functions {
  real added_lp(real x) { target += -x ^ 2; return x; }
  tuple(real, real) both_lp(real x) { target += -x ^ 2; return (x, 2 * x); }
  real checked(real x) { if (x < 0) reject("negative"); return x; }
}"""
POINTS = torch.tensor([[0.5], [-1.5]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ('print("a", added_lp(x), 1);', [-0.25, -2.25]),
        ("print(both_lp(x), [x, added_lp(2 * x)]);", [-1.25, -11.25]),
        ("if (x < 0) print(added_lp(x)); else print(x);", [0, -2.25]),
        ("print(checked(x));", [0, -np.inf]),
        ("print(normal_lpdf(1 | 0, x));", [0, -np.inf]),
        ("real s = exponential_lpdf(1 | x); print(s);", [0, -np.inf]),
        ("rep_array(0, 0) ~ poisson_log(added_lp(x));", [-0.25, -2.25]),
        ("rep_vector(x, 0) ~ normal(0, checked(x)) T[0, ];", [0, -np.inf]),
        ("tuple(real, real) t = (x, 1); t = (t.2, t.1); target += t.1 + 10 * t.2;", [6, -14]),
        ("target += sum(log({2, 3})) * x;", [0.5 * np.log(6), -1.5 * np.log(6)]),
    ],
)
def test_statements_keep_their_meaning(load, capfd, statement, expected):
    density = load(f"{FUNCTIONS} parameters {{ real x; }} model {{ {statement} }}")
    np.testing.assert_allclose(density(POINTS), expected)
    assert capfd.readouterr() == ("", "")


def test_an_unused_transformed_parameter_still_rejects(load):
    density = load(
        """parameters { real x; }
        transformed parameters { matrix[1, 1] L = cholesky_decompose([[x]]); }"""
    )
    assert density(POINTS).tolist() == [0, -np.inf]


def test_a_large_jacobian_keeps_its_gradient(load):
    density = load("parameters { real x; } transformed parameters { jacobian += 3000.5 * x; }")
    values, gradients = density.with_gradient(POINTS)
    np.testing.assert_allclose([values, gradients[:, 0]], [3000.5 * POINTS[:, 0], [3000.5] * 2])


def test_the_usual_programs_are_left_as_they_are(stan_models):
    for name in ("eight_schools", "diamonds", "garch", "hidden_markov", "poisson_gp"):
        text = (stan_models / f"{name}.stan").read_text()
        assert mending.mended(text, refused=False) == text


def test_rewrites_keep_line_numbers():
    text = f"""{FUNCTIONS} parameters {{ vector[2] x; }} model {{ tuple(real,
    real) t = both_lp(norm2(
    x)); print(checked(
    t.1));\n target += 12345; }}"""
    changed = mending.mended(rewrite.without_prints(text), refused=True)
    assert changed != text and "12345" in changed.splitlines()[-1]
    assert changed.count("\n") == text.count("\n")


def draws_of(load, block, functions=""):
    density = load(f"functions {{ {functions} }} generated quantities {{ {block} }}")
    return density.outputs(torch.zeros(4000, 0, dtype=torch.float64), 1)


def test_generators_that_stan_itself_gets_wrong(load):
    draws = draws_of(load, "int k = hypergeometric_rng(5, 7, 4); real y = loglogistic_rng(2, 3);")
    expected = 4000 * stats.hypergeom(11, 7, 5).pmf(np.arange(1, 6))
    assert stats.chisquare(np.bincount(draws[:, 0].astype(int))[1:], expected).pvalue > 1e-3
    assert stats.kstest(draws[:, 1], stats.fisk(3, scale=2).cdf).pvalue > 1e-3


def test_the_members_of_a_random_tuple_come_from_one_draw(load):
    pair = """tuple(real, vector) f_rng(real m, vector v) {
        real z = normal_rng(m, 1); return (z, z * v); }"""
    draws = draws_of(load, "real z; vector[1] w; (z, w) = f_rng(3, [2]');", pair)
    np.testing.assert_allclose(draws[:, 1], 2 * draws[:, 0])
    assert stats.kstest(draws[:, 0], stats.norm(3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("draw", ["dirichlet_rng([1, 1]')", "rep_vector(poisson_rng(3), 2)"])
def test_a_random_argument_is_drawn_once(load, draw):
    gap = "real gap(vector v) { return v[1] - sum(v[1:1]); }"
    assert not draws_of(load, f"real y = gap({draw});", gap).any()


def test_the_inverse_beta_function_in_its_tails(load):
    density = load("parameters { real x; } model { target += log(inv_inc_beta(0.3, 40, exp(x))); }")
    points = torch.tensor([[-20.0], [-3.0], [-1e-6]], dtype=torch.float64)
    exact = np.log(special.betaincinv(0.3, 40, points[:, 0].exp().numpy()))
    np.testing.assert_allclose(density(points), exact, rtol=1e-8)


def test_a_programs_own_function_is_not_taken_for_ours(load):
    density = load(
        """functions { real norm2(matrix m) { return 7; } real positive(real x) { return -x; } }
        parameters { real x; } model { target += norm2([[x]]) + norm2([x, 0]) + positive(x); }"""
    )
    assert density(POINTS).tolist() == [7, 10]


PARTLY_REFUSED = """data { vector[2] y; } parameters { real x; } model { x ~ normal(0, 1); }
generated quantities {
  vector[2] log_lik, odd;
  real before = 2 * x, needs_odd;
  for (n in 1:2) {
    real mean_n = x + n, weird = hypergeometric_2F1(1, 1, 2, inv_logit(x));
    odd[n] = weird;
    log_lik[n] = normal_lpdf(y[n] | mean_n, 1);
  }
  if (odd[1] > 1) needs_odd = 1; else needs_odd = 0;
  real after = sum(log_lik) + before;
}"""


def test_a_refused_function_costs_only_what_needs_it(tmp_path, no_compiled_engine):
    with pytest.warns(OtstanWarning, match="left out: 'odd', 'needs_odd'.*2F1.*line 6.*--install"):
        fit = otstan.fit(Program("model", PARTLY_REFUSED), {"y": [0, 1]}, draws=50, seed=1)
    exact = stats.norm.logpdf([0, 1], fit.x[:, None] + [1, 2])
    np.testing.assert_allclose(fit.log_lik, exact)
    np.testing.assert_allclose(fit.after, exact.sum(1) + 2 * fit.x)
    fit.save(tmp_path / "fit")
    more = otstan.load(tmp_path / "fit").sample(10, seed=1)
    assert list(more.stan_variables()) == ["x", "log_lik", "before", "after"]


def test_a_fit_saved_without_its_generated_quantities_still_draws(load):
    """An earlier release left out the whole block if it held a function such as this."""
    model = "parameters { vector[2] x; } model { x ~ normal(0, 1); }"
    whole = model + " generated quantities { real length = norm2(x); }"
    assert load(whole, columns=load(model).layout).layout.columns == ["x[1]", "x[2]"]


def test_an_endless_redraw_ends(load, monkeypatch):
    monkeypatch.setattr(control, "MOST_REDRAWS", 1000)
    density = load(
        """parameters { real x; } generated quantities {
        real y = normal_rng(x, 0.1); while (y < -1) y = normal_rng(x, 0.01); }"""
    )
    outputs = density.outputs(POINTS, 1)
    assert np.isfinite(outputs[:, 1]).tolist() == [True, False]
    assert "1,000 turns" in density.generated_failure


@pytest.mark.parametrize(
    "block",
    [
        "transformed data { matrix[2, 2] m = 1 / [[1, 2], [3, 4]]; }",
        "parameters { complex z; }",
        "parameters { real x; } model { if (x > 0) fatal_error(x); }",
        "parameters { vector[2] x; } model { target += lower_upper_bound_constrain(x, x, x + 1); }",
    ],
)
def test_every_refusal_leads_to_the_compiled_engine(load, no_compiled_engine, block):
    for engine in ("auto", "embedded"):
        with pytest.raises(ProgramError, match="embedded engine cannot run.*doctor --install"):
            load(block, engine=engine)


def test_a_refusal_at_some_points_is_not_a_density_of_zero(load):
    density = load(
        """functions { vector f(real t, vector y, real x) {
          if (x < 0) return y * hypergeometric_2F1(1, 1, 2, 0.5); return -y; } }
        parameters { real x; } model { target += ode_rk45(f, [1]', 0, {1}, x)[1]; }"""
    )
    assert density(POINTS[:1]).isfinite().all()
    with pytest.raises(ProgramError, match="2F1.*doctor --install"):
        density(POINTS)


DATA = "data { array[3] int count, group; vector[3] y, x; } parameters { vector[2] a; }"
GOOD = {"count": [0, 3, 1], "group": [1, 2, 1], "y": [1, 2, 3], "x": [0, 1, 2]}


@pytest.mark.parametrize(
    ("model", "change", "words"),
    [
        (
            "y ~ normal(a[group], 1);",
            {"group": [1, 0, 1]},
            r"0 in 'group\[2\]'\. Stan counts from 1",
        ),
        (
            "for (n in 1:3) y[n] ~ normal(a[group[n]], 1);",
            {"group": [1, 1, 3]},
            r"3 in 'group\[3\]'\.",
        ),
        ("group ~ categorical_logit(a);", {"group": [1, 0, 1]}, r"'group\[2\]'"),
        ("y ~ normal(a[1] * x, 1);", {"x": [0, np.nan, 2]}, r"NaN in 'x\[2\]'"),
        ("target += -square(a[1] - y);", {"y": [np.nan, 1, 2]}, r"NaN in 'y\[1\]'"),
    ],
)
def test_late_errors_name_the_data(model, change, words):
    program = Program("model", f"{DATA} model {{ a ~ normal(0, 1); {model} }}")
    with pytest.raises(otstan.OtstanError, match=words) as caught:
        otstan.fit(program, GOOD | change, seed=1)
    assert "engine" not in str(caught.value)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ('if (n > 0) reject("n is ", n);', "n is 1"),
        ("real<lower=2> z = n;", "z is 1"),
        ("matrix[1, 1] L = cholesky_decompose([[-n]]);", "not positive definite"),
        ("real z = gp_periodic_cov({1.0}, 1, 1, -n)[1, 1];", "must be positive"),
    ],
)
def test_stans_own_complaints_are_about_the_data(load, statement, words):
    with pytest.raises(DataError, match=words):
        load(f"data {{ int n; }} transformed data {{ {statement} }}", {"n": 1})


def test_the_report_says_what_is_unchecked(monkeypatch):
    program = Program("model", "parameters { real x; } model { x ~ logistic(0, 1); }")

    def notes():
        fit = otstan.fit(program, draws=100, seed=1)
        return [str(draws.diagnose()) for draws in (fit, fit.sample(10, seed=1))]

    assert not any("checked against" in " ".join(text.split()) for text in notes())
    monkeypatch.setattr(stanli, "__version__", "0.24.99")
    fewer = [name for name in coverage.covered()["functions"] if name != "logistic_lpdf"]
    monkeypatch.setitem(coverage.covered(), "functions", fewer)
    assert all("0.24.99" in text and "logistic_lpdf" in text for text in notes())


def test_cmdstan_is_not_given_data_that_it_would_draw_otherwise(load, monkeypatch, tmp_path):
    monkeypatch.setattr(cmdstan, "folder", lambda: tmp_path)
    monkeypatch.setattr(cmdstan, "cmdstan_model", lambda *_, **__: None)
    text = "transformed data {{ real y = {}_rng(1); }} parameters {{ real x; }}"
    recipes = (load(text.format(name))._instance.recipe for name in ("exponential", "rayleigh"))
    assert list(map(cmdstan.usable, recipes)) == [True, False]


def normal_terms(gaps, log_scale=0.0):
    return np.sum(stats.norm.logpdf(gaps, scale=np.exp(log_scale)))


@pytest.mark.parametrize(
    ("statement", "truth"),
    [
        (
            "for (n in 1:12) for (k in 1:3) U[n, k] ~ normal(U[1, k], exp(v[k]));",
            lambda U, u, v: normal_terms(U - U[0], v),
        ),
        (
            "for (n in 2:12) U[n] ~ normal(U[n - 1], exp(v));",
            lambda U, u, v: normal_terms(U[1:] - U[:-1], v),
        ),
        (
            "for (n in 1:12) target += normal_lpdf(v - u[n] | 0, 1);",
            lambda U, u, v: normal_terms(v - u[:, None]),
        ),
        (
            "for (n in 1:4) for (i in 1:4) target += normal_lpdf(U[n, 1] | u[i], exp(v[1]));",
            lambda U, u, v: normal_terms(U[:4, :1] - u[:4], v[0]),
        ),
        (
            "if (v[1] < 9) for (n in 1:4) { { if (1) v[2] ~ normal(0, 1); } }",
            lambda U, u, v: 4 * normal_terms(v[1]),
        ),
        (
            "if (v[1] < 9) for (n in 1:4) prior_lp(v[2]);",
            lambda U, u, v: 4 * normal_terms(v[1]),
        ),
        (
            "int i = 0; while (below(i)) { i += 1; if (i == 2) continue; } target += i * v[1];",
            lambda U, u, v: 2 * v[0],
        ),
        (
            "array[2] vector[3] A = U[1:2]; for (e in A) { A[2] = 3 * A[2]; target += e; }",
            lambda U, u, v: np.sum(U[0] + 3 * U[1]),
        ),
    ],
)
def test_loops_that_the_engine_gets_wrong(load, normal_points, statement, truth):
    density = load(
        f"""functions {{ void prior_lp(real x) {{ x ~ normal(0, 1); }}
          int below(int i) {{ return i < 2; }} }}
        parameters {{ array[12] vector[3] U; vector[12] u; vector[3] v; }}
        model {{ {statement} }}"""
    )
    points = normal_points(3, density.dim)
    exact = [truth(x[:36].reshape(12, 3), x[36:48], x[48:]) for x in points.numpy()]
    np.testing.assert_allclose(density.with_constants()(points), exact)
    np.testing.assert_allclose(np.diff(density(points)), np.diff(exact))


def test_loops_are_fused_only_where_that_changes_nothing():
    text = """parameters {{ vector[3] v; vector[12] u; }}
        model {{ for (n in 1:12) {} ~ normal(0, 1); }}"""
    fused = [embedded.load(text.format(y), "{}", 1).fused for y in ("v[1] - u[n]", "v - u[n]")]
    assert fused == [True, False] and not any(name.startswith("STANLI") for name in os.environ)


@pytest.mark.parametrize(
    "statements",
    [
        "vector[3] q = rep_vector(9, 3); if (x < 5) q[2] = x;",
        "vector[3] q; q = y; for (k in 1:2) if (x < 5) q[k] = x;",
        "array[2] real q = {9, 9}; for (k in 1:2) while (q[k] > 5) q[k] = normal_rng(x, 1e-12);",
        "vector[3] q = imputed(y, x);",
        """vector[12] q; for (n in 1:12) q[n] = normal_lpdf(y | n + x, 1);
        q += x - normal_lpdf(y | 2 + x, 1);""",
    ],
)
def test_generated_quantities_that_the_engine_gets_wrong(load, statements):
    density = load(
        f"""functions {{ vector imputed(vector y, real x) {{
          vector[3] z = y; if (x < 5) z[2] = x; z[1] = z[2]; return reverse(z) - z[1] + x; }} }}
        data {{ vector[3] y; }} parameters {{ real x; }}
        generated quantities {{ {statements} real read = q[2]; }}""",
        {"y": [7, 8, 9]},
    )
    np.testing.assert_allclose(density.outputs(POINTS, 1)[:, -1], POINTS[:, 0])


def test_leaving_a_variable_out_keeps_a_loops_exit(load):
    text = """generated quantities { real s = 0; real t = 0;
        for (n in 1:12) { s += 1; if (n == 2) { t = 1; break; } } }"""
    density = load(pruning.keeping(text, frozenset("s")))
    assert density.outputs(torch.zeros(1, 0, dtype=torch.float64), 1).tolist() == [[2]]


def test_a_draw_overwrites_a_constant(load):
    counts = """array[3] int k = rep_array(0, 3);
        for (n in 1:5) { int j = categorical_rng([0, 1, 0]'); k[j] += 1; } int most = max(k);"""
    assert (draws_of(load, counts) == [0, 5, 0, 5]).all()


@pytest.mark.parametrize(
    ("expression", "truth"),
    [
        ("log_mix([1, 0]', [x - 800, 0]')", lambda x: x - 800),
        ("hmm_marginal([[x, x], [1000, x]], rep_matrix(0.5, 2, 2), [1, 0]')", lambda x: 2 * x),
        ("x * quantile([1, 2, 3, positive_infinity()], 0.5)", lambda x: 2.5 * x),
        ("x * sum(quantile([7], {0.1, 0.9}))", lambda x: 14 * x),
    ],
)
def test_the_library_at_its_edges(load, expression, truth):
    density = load(f"parameters {{ real x; }} model {{ target += {expression}; }}")
    values, gradients = density.with_gradient(POINTS)
    np.testing.assert_allclose(values, truth(POINTS[:, 0]))
    np.testing.assert_allclose(gradients, truth(1) - truth(0))


@pytest.mark.parametrize(
    ("statement", "simplified"),
    [
        ("z[t] = y[t] + a * z[t - 1];", True),
        ("z[t] = y[t] + a * y[t - 1];", False),
        ("z[t] = y[t] + (a > 0 ? a : 0.2) * z[t - 1];", False),
    ],
)
def test_only_a_plain_recurrence_is_simplified(load, statement, simplified):
    y = np.random.default_rng(1).normal(size=60)
    text = f"""data {{ vector[60] y; }} parameters {{ real a; }}
        model {{ vector[60] z = y; for (t in 2:60) {statement} target += -dot_self(z); }}"""
    assert fusion.has_recurrence(parse(text)) == simplified
    z = (
        signal.lfilter([1], [1, -0.7], y)
        if "z[t - 1]" in statement
        else y + 0.7 * np.append(0, y[:-1])
    )
    assert float(load(text, {"y": y})(torch.tensor([[0.7]], dtype=torch.float64))) == pytest.approx(
        -z @ z, rel=1e-12
    )
