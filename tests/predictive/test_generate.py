"""Generated quantities at a fit's draws, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest

import otstan
from otstan.cli import main

# With a flat prior and unit noise, beta is normal, and so is a new observation.
REGRESSION = """
data { int N; matrix[N, 2] X; vector[N] y; int M; matrix[M, 2] X_new; }
parameters { vector[2] beta; }
model { y ~ normal(X * beta, 1); }
generated quantities { array[M] real y_new = normal_rng(X_new * beta, 1); }
"""
X = np.column_stack([np.ones(8), np.arange(8.0)])
Y = np.array([0.3, 1.9, 1.2, 4.1, 3.6, 5.8, 5.1, 7.9])
NEW = {"M": 3, "X_new": [[1, -5], [1, 3], [1, 20]]}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(text):
        path = tmp_path_factory.mktemp("program") / "model.stan"
        path.write_text(text)
        return path

    return write


@pytest.fixture(scope="module")
def fit(write):
    return otstan.fit(write(REGRESSION), {"N": 8, "X": X, "y": Y, "M": 0}, seed=1)


def test_predictions_match_the_closed_form_before_and_after_saving(fit, tmp_path):
    covariance, new = np.linalg.inv(X.T @ X), np.array(NEW["X_new"])
    mean, sd = new @ covariance @ X.T @ Y, np.sqrt(1 + np.diag(new @ covariance @ new.T))
    draws = fit.generate_quantities(data=NEW, seed=2)
    table = draws.summary("y_new")
    assert (abs(table["mean"] - mean) < 4 * table.mcse).all() and (table.mcse < sd / 50).all()
    assert (abs(table.sd / sd - 1) < 4 / (2 * table.ess) ** 0.5).all()
    assert draws.draws_pd(["lp__", "beta"]).equals(fit.draws_pd(["lp__", "beta"]))
    assert (draws.evaluations, draws.diagnose().verdict) == (0, fit.diagnose().verdict)
    fit.save(tmp_path / "run")
    loaded = otstan.load(tmp_path / "run")
    assert (loaded.generate_quantities(data=NEW, seed=2).y_new == draws.y_new).all()
    assert (loaded.generate_quantities(data=NEW, seed=3).y_new != draws.y_new).all()


def test_another_program_may_order_and_constrain_the_parameters_otherwise(write):
    text = "parameters { real<lower=0> a; simplex[3] b; real c; } model { a ~ gamma(9, 9); c ~ "
    fit = otstan.fit(write(text + "std_normal(); b ~ dirichlet([5, 5, 5]'); }"), seed=1)
    other = otstan.Model(
        write("""data { real k; } parameters { vector[3] b; real<offset=k, multiplier=k> a; }
        generated quantities { real c = k * a * b[2]; }""")
    )
    draws = other.generate_quantities({"k": 7}, previous_fit=fit)
    assert (draws.a == fit.a).all() and (draws.b == fit.b).all()
    assert draws.c == pytest.approx(7 * fit.a * fit.b[:, 1], rel=1e-9, abs=1e-12)


def test_new_data_that_move_a_bound_leave_the_draws_where_they_are(write):
    text = """data { real low; } parameters { real<lower=low> x; } model { x ~ normal(9, 1); }
    generated quantities { real gap = x - low; }"""
    fit = otstan.fit(write(text), {"low": 0}, seed=1)
    assert fit.generate_quantities(data={"low": -5}).gap == pytest.approx(fit.x + 5)
    with pytest.raises(otstan.OtstanError, match="do not meet this program's constraints"):
        fit.generate_quantities(data={"low": 9})


def test_a_discrete_parameter_keeps_its_draws(write):
    text = """data { int k; real shift; } parameters { real x; }
    model { x ~ normal(k, 1); } generated quantities { real z = k + x + shift; }"""
    fit = otstan.fit(write(text), {"shift": 0}, discrete={"k": [1, 3]}, seed=1)
    draws = fit.generate_quantities(data={"shift": 10})
    assert (draws.k == fit.k).all() and draws.z == pytest.approx(fit.k + fit.x + 10)


def test_an_unreliable_fit_gives_unreliable_predictions(write):
    data = {"N": 8, "X": X, "y": Y, "M": 0}
    with pytest.warns(otstan.OtstanWarning):
        fit = otstan.fit(write(REGRESSION), data, seed=1, max_evaluations=200)
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        assert fit.generate_quantities(data=NEW).diagnose().verdict == "unreliable"


@pytest.mark.parametrize(
    ("parameters", "message"),
    [("vector[3] beta;", r"'beta' has the shape \(2,\)"), ("real g;", "'g', which the draws lack")],
)
def test_other_parameters_are_refused_by_name(fit, write, parameters, message):
    program = write(f"parameters {{ {parameters} }} generated quantities {{ real one = 1; }}")
    with pytest.raises(otstan.OtstanError, match=message):
        fit.generate_quantities(program)


def test_a_misspelt_name_does_not_pass_silently_for_the_old_data(fit):
    with pytest.warns(otstan.OtstanWarning, match="does not use x_new"):
        fit.generate_quantities(data={"x_new": NEW["X_new"]})


def test_the_command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("run.otstan")
    (tmp_path / "new.json").write_text(json.dumps(NEW))
    words = "generate-quantities run.otstan --data new.json --seed 2 --percentiles 2.5,97.5"
    assert main([*words.split(), "--json", "--output", "new.csv"]) == 0
    draws = fit.generate_quantities(data=NEW, seed=2)
    printed = json.loads(capsys.readouterr().out)["summary"]
    assert printed == draws.summary(percentiles=(2.5, 97.5)).to_dict("index")
    written = pd.read_csv("new.csv", comment="#")["y_new.3"].to_numpy()
    assert written == pytest.approx(draws.y_new[:, 2], rel=1e-12)
    assert main([*words.split(), "--output", "new.json"]) == 2
