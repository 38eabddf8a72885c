"""Plain values are the density of the program as written, or are not used."""

import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import otstan
from otstan.result import posterior_of
from otstan.stan import compiled, engines, plain

FUNCTIONS = """
vector decay(real t, vector y, real k) { return -k * y; }
real left(real k) { return ode_rk45_tol(decay, [1.0]', 0, {1.0}, 1e-9, 1e-9, 100000, k)[1, 1]; }
real seen_lpdf(real y, real k) { return normal_lupdf(y | left(k), 0.1); }
real whole_lpdf(real y, real k) { return normal_lpdf(y | left(k), 0.1); }
int far(real k) { return k > 15; }
real pulled_lp(real k) { target += -k; return k; }
"""
SOLVED = "0.4 ~ normal(left(k), 0.1);"


def program(model=SOLVED, transformed=None, generated=""):
    kept = [line for line in FUNCTIONS.splitlines() if "seen" not in line or "seen" in model]
    between = "" if transformed is None else f"transformed parameters {{ {transformed} }}"
    return (
        f"functions {{ {' '.join(kept)} }} parameters {{ real<lower=0> k; }} {between}\n"
        f"model {{ {model} }} generated quantities {{ {generated} }}"
    )


def pooled(density, points, hasty=False):
    return density.evaluate(points, gradient=False, hasty=hasty, pooled=True)[0]


def closed_form(points):
    """With the Jacobian, and without the normal's constant."""
    return points[:, 0] - ((0.4 - (-points[:, 0].exp()).exp()) / 0.1) ** 2 / 2


@pytest.mark.parametrize("hasty", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        program(),
        program("0.4 ~ normal(y, 0.1);", "real y = left(k);", "real z = normal_rng(y, 1);"),
        program("for (i in 1:2) target += -square([left(k) - 0.4, 0]) / 0.04;", ""),
        program("target += normal_lupdf(0.4 | left(k), 0.1) + 0;"),
        program("0.4 ~ whole(k); target += log(0.1) + log(2 * pi()) / 2;"),
        program(
            "if (k > 1) target += -50 * (0.4 - left(k))^2; else target += -50 * (left(k) - 0.4)^2;"
        ),
    ],
)
def test_values_are_those_of_the_closed_form(load, normal_points, monkeypatch, text, hasty):
    monkeypatch.setattr(plain, "PIECE_NUMBERS", 100)
    density, points = load(text), normal_points(300, 1)
    values = pooled(density, points, hasty)
    torch.testing.assert_close(values, closed_form(points), rtol=0, atol=1e-5)
    assert density._plain.trusted
    assert density.evaluations == len(points)


@pytest.mark.parametrize(
    "text",
    [
        program("k ~ exponential(1);", generated="real y = left(k);"),
        program(f"{SOLVED} if (k > 15) 0 ~ normal(0, 9);"),
        program(f"{SOLVED} 0 ~ normal(0, k > 15 ? 9 : 1);"),
        program(f"int n = k > 15; {SOLVED} 0 ~ normal(0, 1 + n);"),
        program(f"{SOLVED} 0 ~ normal(0, 1 + far(k));"),
        program(f"{SOLVED} 0 ~ normal(0, 1 + int_step(k - 15));"),
        program(f"{SOLVED} for (i in 1:2000) 0.001 * i ~ normal(k, 100);"),
        program("0.4 ~ seen(k);"),
        program(f"{SOLVED} k ~ normal(0, 1) T[0,];"),
        program(f"{SOLVED} target += target();"),
        program(SOLVED, "real y = pulled_lp(k);"),
        program(SOLVED, "jacobian += -k;"),
    ],
)
def test_other_programs_keep_the_usual_values(load, normal_points, text):
    density, points = load(text), normal_points(300, 1)
    assert torch.equal(pooled(density, points), density(points))
    assert not density._plain.trusted


def test_a_constraint_of_a_transformed_parameter_is_a_wall(load, normal_points):
    density = load(program("0.4 ~ normal(y, 0.1);", "real<upper=0.5> y = left(k);"))
    points = normal_points(300, 1)
    inside = points[:, 0].exp() > np.log(2)
    wanted = closed_form(points).where(inside, -torch.inf)
    torch.testing.assert_close(pooled(density, points), wanted, rtol=0, atol=1e-5)
    assert pooled(density, points[~inside]).isinf().all()
    assert density._plain.trusted


def loose(sd):
    text = program(f"k ~ exponential(1); 0.4 ~ normal(left(k), {sd});")
    # Only the sensitivity is large enough for this absolute tolerance to shorten the steps.
    return text.replace("-k * y", "-1e4 * k * y").replace(
        "1e-9, 100000, k", "1e-2, 100000, k / 1e4"
    )


def test_a_loose_solver_hands_back_to_the_usual_model(load, normal_points):
    density, points = load(loose(1e-5)), 0.1 * normal_points(300, 1)
    assert density._plain.trusted
    assert torch.equal(pooled(density, points), density(points))
    assert not density._plain.trusted


def test_the_watch_sees_mass_that_plain_values_hide(load, normal_points, monkeypatch):
    monkeypatch.setattr(plain, "_suits", lambda recipe: True)
    density = load(program(f"{SOLVED} if (k > 1) 10 ~ normal(0, 1);"))
    points = 0.3 * normal_points(2000, 1)
    assert torch.equal(pooled(density, points), density(points))


def test_copies_of_a_fit_remember_what_the_watch_saw(tmp_path):
    (tmp_path / "decay.stan").write_text(loose(0.1))
    fit = otstan.fit(tmp_path / "decay.stan", seed=1, progress=False)
    fit.save(tmp_path / "fit.otstan")
    for copy in (fit, otstan.load(tmp_path / "fit.otstan"), pickle.loads(pickle.dumps(fit))):
        assert not posterior_of(copy).density.plain
        np.testing.assert_array_equal(copy.sample(500, seed=2).k, fit.sample(500, seed=2).k)


def test_only_haste_gives_up_on_a_stiff_point(load):
    density = load(program())
    points = torch.tensor([[1.0], [10.0 * engines.HASTY_STEPS]], dtype=torch.float64).log()
    assert pooled(density, points, hasty=True).isfinite().tolist() == [True, False]
    torch.testing.assert_close(pooled(density, points), closed_form(points), rtol=0, atol=1e-5)
    assert density._plain.trusted


def test_a_fit_and_its_evidence_agree_with_quadrature(tmp_path):
    path = tmp_path / "decay.stan"
    path.write_text(program(f"k ~ exponential(1); {SOLVED}"))
    fit = otstan.fit(path, seed=1, progress=False)

    def moment(power):
        def term(k):
            return k**power * np.exp(-k) * stats.norm.pdf(0.4, np.exp(-k), 0.1)

        return integrate.quad(term, 0, 30, points=[1])[0]

    row, evidence = fit.summary().loc["k"], fit.log_evidence
    assert abs(row["mean"] - moment(1) / moment(0)) < 4 * row["mcse"]
    assert abs(float(evidence) - np.log(moment(0))) < 4 * evidence.error


@pytest.mark.slow
@pytest.mark.skipif(bool(compiled.missing()), reason="needs the compiled engine")
def test_the_compiled_engine(load, normal_points):
    density, points = load(program(), engine="compiled"), normal_points(300, 1)
    torch.testing.assert_close(pooled(density, points), closed_form(points), rtol=0, atol=1e-5)
    assert density._plain.trusted
