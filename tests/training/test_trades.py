"""Copies of a point in which components have traded places."""

import pytest
import torch

import otstan
from otstan.search.trades import traded
from otstan.stan import open_model
from tests.training.test_scan import program


def copies(tmp_path, parameters, groups=()):
    density = open_model(program(tmp_path, parameters, ""), {})
    groups = torch.tensor(groups, dtype=torch.long).view(len(groups), -1 if groups else 1)
    return traded(density, torch.arange(density.dim).double(), groups).long().tolist()


@pytest.mark.parametrize(
    ("parameters", "groups", "wanted"),
    [
        ("vector[2] m; real s; real<lower=0> t1, t2;", (), [1, 0, 2, 4, 3]),
        ("simplex[2] w; vector[2] m;", (), [0, 2, 1]),
        ("vector[3] b;", (), [2, 1, 0]),
        (
            "vector[2] b; matrix[4, 2] z;",
            [[j + 2, j + 6] for j in range(4)],
            [1, 0, 6, 7, 8, 9, 2, 3, 4, 5],
        ),
    ],
)
def test_a_trade_is_among_the_copies(tmp_path, parameters, groups, wanted):
    assert wanted in copies(tmp_path, parameters, groups)


@pytest.mark.parametrize(
    ("declared", "first", "second"),
    [("matrix[2, 3] p;", "p[1]", "p[2]"), ("vector[6] p;", "p[1:3]", "p[4:6]")],
)
def test_a_far_and_narrow_twin_gets_half_of_the_draws(tmp_path, declared, first, second):
    """Outside the two modes the density falls towards the first, so no ascent finds the second."""
    terms = [
        f"normal_lpdf({a} | [400, 30, -7], 0.01) + normal_lpdf({b} | [600, -20, 9], 0.01)"
        for a, b in ((first, second), (second, first))
    ]
    model = f"target += {terms[1]} > -1e3 ? {terms[1]} : {terms[0]};"
    fit = otstan.fit(program(tmp_path, declared, model), seed=1, progress=False)
    share, report = (fit.p.reshape(4000, -1)[:, 0] > 500).mean(), fit.diagnose()
    assert report.verdict != "unreliable"
    assert abs(share - 0.5) < 4 * 0.5 / report.ess**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws are unreliable")
def test_a_large_model_does_not_drop_its_twin_in_silence(tmp_path):
    near, far = (f"normal_lpdf(p | {place}, 0.01)" for place in ([400, 600], [600, 400]))
    model = f"z ~ std_normal(); target += {far} > -1e3 ? {far} : {near};"
    path = program(tmp_path, "vector[2] p; vector[300] z;", model)
    fit = otstan.fit(path, seed=1, family="affine", max_evaluations=200_000, progress=False)
    share, report = (fit.p[:, 0] > 500).mean(), fit.diagnose()
    assert report.verdict == "unreliable" or abs(share - 0.5) < 4 * 0.5 / report.ess**0.5
