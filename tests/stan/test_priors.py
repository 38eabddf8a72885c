"""`log_evidence.comparable`. A prior is normalised if a program of it alone has mass one."""

import math
import warnings

import pytest
from scipy.stats import norm

import otstan
from otstan.stan import Program, check_data
from otstan.stan.priors import mixed_priors, read_priors

FUNCTIONS = """
void wide_lp(vector v, real s) { for (i in 1:size(v)) v[i] ~ normal(0, s); }
real slab_lpdf(real v, real s) { real lp = normal_lpdf(v | 0, s); return lp; }
real own_lpdf(real v) { return -v * v; }
"""
DATA = {"K": 3, "y": [0.3, -0.5, 1.2], "off": 0, "scale": 2.0}
X, S, P = "real x;", "real<lower=0> x;", "real<lower=0, upper=1> x;"
V, HALVES, M = "vector[K] x;", "vector<lower=0>[K] x;", "matrix[K, 2] x;"
T = "real<lower=0> t; "

# Parameters, the model block, and the fault of x.
PROGRAMS = [
    (X, "", "improper"),
    (S, "y ~ normal(0, x);", "improper"),
    (X, "x ~ normal(0, 1); y ~ normal(x, 1);", None),
    (X, "x ~ normal(0, 1); y - x ~ normal(0, 1);", None),
    (X, "x ~ normal(0, 1); target += -dot_self(y - x) / 2 - K * log(2 * pi()) / 2;", None),
    (X, "x ~ normal(0, 1); y ~ normal(x, 1); target += 2 * normal_lccdf(3 | x, 1);", None),
    (X, "x ~ normal(0, 1); y ~ normal(x, 1); target += -scale * abs(x);", "unread"),
    (X, "x ~ normal(0, 1); x ~ normal(1, 1);", "unread"),
    (X, "for (k in 1:K) x ~ normal(0, 1);", "unread"),
    (X, "x ~ normal(y + 1, 1);", "unread"),
    (X, "x ~ normal([0, 1], 1);", "unread"),
    (T + X, "[t, x] ~ exponential(1);", None),
    (P, "for (e in y) if (e > 0) target += log(x) + normal_lpdf(e | 0, 1);", None),
    (X, "target += 2 * normal_lpdf(x | 0, 1);", "unread"),
    (X, "target += -normal_lpdf(x | 0, 1);", "unread"),
    (X, "real lp = normal_lpdf(x | 0, 1);", "improper"),
    (X, "if (off) x ~ normal(0, 1);", "improper"),
    (X, "if (off) x ~ normal(0, 1); else x ~ cauchy(0, 1);", None),
    (X, "x ~ von_mises(0, 1);", "unread"),
    (X, "x ~ slab(2);", None),
    (X, "x ~ own();", "unread"),
    (
        X,
        "target += log_sum_exp(log(0.3) + std_normal_lpdf(x), log(0.7) + std_normal_lpdf(x));",
        None,
    ),
    (X, "target += log_mix(0.3, normal_lpdf(x | 0, 1), cauchy_lpdf(x | 0, 2));", None),
    (X, "target += log_sum_exp(normal_lpdf(x | 0, 1), normal_lpdf(x | 0, 2));", "unread"),
    (V, "x[1] ~ normal(0, 1); x[2] ~ normal(0, 1);", "improper"),
    (V, "x[{1, 3}] ~ normal(0, 1); x[2] ~ normal(0, 1);", None),
    (V, "x[2:] ~ normal(x[:K - 1], 1);", "improper"),
    (V, "x[1] ~ std_normal(); x[2:] ~ normal(x[:K - 1], 1);", None),
    (V, "x[1] ~ std_normal(); for (k in 2:K) x[k] ~ normal(0.5 * x[k - 1], 1);", None),
    (V, "x[1] ~ normal(x[K], 1); for (k in 2:K) x[k] ~ normal(x[k - 1], 1);", "unread"),
    (V, "x ~ normal(mean(x), 1);", "unread"),
    (V, "sum(x) ~ normal(0, 1);", "unread"),
    (V, "for (e in x) e ~ normal(0, 1);", None),
    (V, "for (k in 1:K) { if (y[k] > 0) x[k] ~ normal(0, 1); else x[k] ~ normal(0, 2); }", None),
    (V, "for (k in 1:K) { if (y[k] > 0) continue; x[k] ~ normal(0, 1); }", "unread"),
    (V, "wide_lp(x, 3);", None),
    (M, "to_vector(x) ~ normal(0, 1);", None),
    (M, "for (i in 1:K) x[i] ~ normal(0, 1);", None),
    (M, "x[:, 1] ~ normal(0, 1);", "improper"),
    (M, "for (i in 1:2) x[i, i] ~ normal(0, 1); x[3] ~ normal(0, 1);", "unread"),
    ("vector[off] x;", "", None),
    (S, "x ~ gamma(2, 1);", None),
    (S, "x ~ normal(0, 1);", "cut"),
    (S, "x ~ normal(10, 1);", None),
    (S, "x ~ normal(1, 1) T[0, ];", None),
    (S, "x ~ normal(1, 1) T[-1, ];", "cut"),
    (S, "x ~ std_normal(); target += log(2);", None),
    (S, "x ~ normal(1, 1); target += log(2);", "cut"),
    (S, "x ~ uniform(0, 5);", None),
    (P, "x ~ uniform(0, 5);", "cut"),
    (P, "x ~ exponential(1);", "cut"),
    (P, "x ~ exponential(1); target += -exponential_lcdf(1 | 1);", None),
    (HALVES, "target += student_t_lpdf(x | 3, 0, 2) - 3 * student_t_lccdf(0 | 3, 0, 2);", None),
    (HALVES, "target += student_t_lpdf(x | 3, 0, 2) - 1 * student_t_lccdf(0 | 3, 0, 2);", "cut"),
    (HALVES, "target += cauchy_lpdf(x | 0, 1) - rows(x) * log(0.5);", None),
    (T + S, "t ~ gamma(2, 1); x ~ normal(t, 1);", "cut"),
    (T + S, "t ~ gamma(2, 1); x ~ normal(t, 1); target += -normal_lccdf(0 | t, 1);", None),
    (T + "real<lower=0, upper=t> x;", "t ~ gamma(2, 1);", "uniform"),
    (T + "real<lower=0, upper=t> x;", "t ~ gamma(2, 1); x ~ uniform(0, t);", None),
    (S, "log(x) ~ normal(0, 1);", "jacobian"),
    (S, "log(x) ~ normal(0, 1); target += -log(x);", None),
    (S, "real v = square(x); v ~ gamma(2, 1); target += log(2) + log(x);", None),
    (HALVES, "log(x) ~ normal(0, 1); target += -sum(log(x));", None),
    (X, "square(x) ~ gamma(2, 1); target += log(2 * abs(x));", "unread"),
    (X, "exp(x) ~ normal(0, 1); target += x;", "cut"),
    (P, "logit(x) ~ normal(0, 1); target += -log(x) - log1m(x);", None),
    (P, "", None),
    ("real<lower=-1, upper=1> x;", "", "uniform"),
    ("real<lower=-1, upper=1> x;", "target += -log(2);", None),
    ("real<lower=-1, upper=1> x;", "(x + 1) / 2 ~ beta(2, 2);", "jacobian"),
    ("simplex[2] x;", "", None),
    ("simplex[K] x;", "", "uniform"),
    ("simplex[K] x;", "target += lgamma(K);", None),
    ("simplex[K] x;", "x ~ dirichlet(rep_vector(2, K));", None),
    ("simplex[K] x;", "x ~ beta(2, 2);", "cut"),
    ("corr_matrix[K] x;", "", "uniform"),
    ("cholesky_factor_corr[K] x;", "x ~ lkj_corr_cholesky(2);", None),
    ("cov_matrix[K] x;", "", "improper"),
    ("ordered[K] x;", "x ~ normal(0, 1);", "cut"),
    ("ordered[K] x;", "x ~ normal(0, 1); target += log(6);", None),
    ("positive_ordered[2] x;", "x ~ normal(0, 1); target += log(8);", None),
    ("sum_to_zero_vector[K] x;", "x ~ normal(0, 1);", "cut"),
    (X, "x ~ normal(0, 1); if (x > 0) y ~ normal(x, 1); else y ~ normal(x, 2);", "branch"),
    (X, "x ~ normal(0, 1); if (x > 0) y ~ normal(x, 1); else y ~ normal(2 * x, 1);", None),
    (X, "x ~ normal(0, 1); int far = x > 9; if (far) y ~ normal(x, 1);", "branch"),
    (X, "x ~ normal(0, 1); target += x > 0 ? normal_lupdf(y | x, 1) : 0;", "branch"),
    (X, "x ~ normal(0, 1); if (x > 0) target += normal_lpdf(y | x, 1);", None),
]


@pytest.fixture
def written(tmp_path):
    def write(parameters, model, data=""):
        path = tmp_path / "model.stan"
        path.write_text(
            f"functions {{{FUNCTIONS}}} data {{int K; vector[K] y; int off; real scale; {data}}}"
            f"parameters {{{parameters}}} model {{{model}}}"
        )
        return path

    return write


def faults(path, data=DATA, **options):
    program = Program.read(path)
    return read_priors(program, check_data(program, data).values, **options).faults


def evidence(fit):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        return fit.log_evidence, " ".join(str(warning.message) for warning in given)


@pytest.mark.parametrize(("parameters", "model", "fault"), PROGRAMS)
def test_each_way_to_write_a_prior(written, parameters, model, fault):
    assert faults(written(parameters, model)) == ({fault: ["x"]} if fault else {})


def test_priors_that_form_a_circle(written):
    path = written(
        "real a; real b; real c;", "a ~ normal(b, 1); b ~ normal(a, 1); c ~ normal(a, 1);"
    )
    assert faults(path) == {"unread": ["a", "b"]}


def test_priors_summed_as_brms_does(tmp_path):
    (path := tmp_path / "brms.stan").write_text("""
    data { int K; vector[K] y; int off; }
    parameters { vector[K] b; real Intercept; real<lower=0> sigma; real<lower=0> nu; }
    transformed parameters {
      real lprior = 0;
      lprior += student_t_lpdf(Intercept | 3, -1.2, 2.5);
      lprior += student_t_lpdf(sigma | 3, 0, 2.5) - 1 * student_t_lccdf(0 | 3, 0, 2.5);
      lprior += normal_lpdf(nu | 2, 1);
    }
    model {
      if (!off) { target += student_t_lpdf(y | nu, Intercept + b, sigma); }
      target += lprior;
    }
    """)
    assert faults(path) == {"improper": ["b"], "cut": ["nu"]}


@pytest.mark.parametrize(
    ("parameters", "model", "mass", "words"),
    [
        ("simplex[4] x;", "target += lgamma(4);", 1, ""),
        ("cholesky_factor_corr[K] x;", "x ~ lkj_corr_cholesky(2);", 1, ""),
        ("corr_matrix[K] x;", "x ~ lkj_corr(1);", 1, ""),
        ("positive_ordered[2] x;", "x ~ normal(0, 1); target += log(8);", 1, ""),
        (X, "target += -(x * x + log(2 * pi())) / 2;", 1, ""),
        (X, "x ~ own();", math.pi**0.5, "cannot tell that the prior of x"),
        (S, "x ~ normal(0, 1);", 0.5, "cuts the prior of x"),
        ("real<lower=-1, upper=2> x;", "", 3, "uniform prior of x"),
    ],
)
def test_only_a_prior_of_mass_one_is_comparable(written, parameters, model, mass, words):
    found, said = evidence(otstan.fit(written(parameters, model), DATA, seed=1))
    assert abs(found.value - math.log(mass)) < 4 * found.error + 1e-9
    assert found.comparable == (mass == 1) == (not said) and words in said


def test_a_flat_prior_is_named_after_loading_too(written, tmp_path, monkeypatch):
    fit = otstan.fit(
        written("real a; real b;", "a ~ normal(0, 1); y ~ normal(a + b, 1);"), DATA, seed=1
    )
    fit.save(saved := tmp_path / "fit.otstan")
    loaded = otstan.load(saved)
    monkeypatch.setattr("otstan.loading._reproduces", lambda *_: False)
    with pytest.warns(otstan.OtstanWarning, match="cannot make more"):
        detached = otstan.load(saved)
    for found, said in map(evidence, (fit, loaded, detached)):
        assert not found.comparable and "no proper prior to b," in said


@pytest.mark.parametrize("edge", [0, 3.5])
def test_a_tilde_in_a_branch_is_not_advised_away(written, edge):
    """Also where few draws take the branch, so that the dropped term looks constant."""
    model = f"x ~ normal(0, 1); if (x > {edge}) 0.0 ~ normal(0, 2);"
    found, said = evidence(otstan.fit(written(X, model), DATA, seed=1))
    assert not found.comparable and "branch that depends on x" in said
    assert "changes the model" in said and "to keep them" not in said


@pytest.mark.parametrize(
    ("prior", "mass"),
    [
        ("", 2),
        ("target += -log(2);", 1),
        ("k ~ bernoulli(0.3);", 1),
        ("k ~ poisson(1);", 2 / math.e),
    ],
)
def test_levels_need_a_prior_too(written, prior, mass):
    path = written(X, f"x ~ normal(0, 1); y[1] ~ normal(x, 1); {prior}", "int k;")
    found, said = evidence(otstan.fit(path, DATA, discrete={"k": [0, 1]}, seed=1))
    exact = math.log(mass) + norm.logpdf(DATA["y"][0], 0, 2**0.5)
    assert abs(found.value - exact) < 4 * found.error + 1e-9
    assert found.comparable == (mass == 1) == ("prior of k" not in said)


def test_levels_that_a_bound_rules_out_have_no_mass(written):
    model = "x ~ normal(0, 1); y[a:b] ~ normal(x, 1); target += -log(%d);"
    options = {"data": DATA | {"a": 1, "b": 1}, "discrete": {"levels": {"a": [1, 2], "b": [1, 2]}}}
    for count, expected in ((3, {}), (4, {"levels": ["a", "b"]})):
        assert faults(written(X, model % count, "int a; int<lower=a> b;"), **options) == expected


def test_labels_need_no_density_but_their_neighbours_do(written):
    model = """for (k in 1:K)
      target += z[k, 1] * normal_lpdf(y[k] | x, 1) + z[k, 2] * normal_lpdf(y[k] | x, 2);"""
    parameters, labels = X + "array[K] vector[2] z;", {"labels": {"name": "z"}}
    whole = model + "x ~ normal(0, 1); target += -K * log(2);"
    assert faults(written(parameters, whole), discrete=labels) == {}
    found, said = evidence(otstan.fit(written(parameters, model), DATA, labels="z", seed=1))
    assert not found.comparable and "prior to x," in said and "prior of z does not sum" in said


@pytest.mark.parametrize(
    ("model", "mixed"),
    [
        ("target += log_mix(0.5, normal_lpdf(a | b, 1), normal_lpdf(a | 0, 0.01));", {"a"}),
        ("a ~ spiked(); b ~ normal(0, 1);", {"a"}),
        ("vector[2] t = [-square(b), -square(b - 9)]'; target += log_sum_exp(t);", {"b"}),
        ("for (n in 1:3) target += log_mix(0.5, normal_lpdf(y[n] | a, 1), b);", set()),
        ("a ~ normal(0, 1); for (n in 1:3) y[n] ~ spiked();", set()),
    ],
)
def test_a_mixture_is_told_from_one_in_the_likelihood(tmp_path, model, mixed):
    (tmp_path / "m.stan").write_text(f"""
    functions {{
      real spiked_lpdf(real x) {{
        return log_mix(0.5, normal_lpdf(x | 0, 1), normal_lpdf(x | 0, 0.01));
      }}
    }}
    data {{ vector[3] y; }}
    parameters {{ real a, b; }}
    model {{ {model} }}""")
    assert mixed_priors(Program.read(tmp_path / "m.stan"), {"y": DATA["y"]}) == mixed
