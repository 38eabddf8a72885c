"""Parameters with an offset and a multiplier, which a tiny scale rounds to their offset."""

import numpy as np
import pytest
import torch

import otstan
from otstan.stan import open_model
from tests.training.test_scan import program

SCALE = "real mu; real<lower=0> tau;"


@pytest.mark.parametrize(
    ("declared", "prior", "lost"),
    [
        ("vector<offset=mu, multiplier=tau>[2] a;", "a ~ normal(mu, tau);", True),
        ("array[2] real<multiplier=sqrt(tau), offset=3> a;", "a ~ normal(3, sqrt(tau));", True),
        ("array[1] matrix<offset=mu, multiplier=tau>[1, 2] a;", "a[1, 1] ~ normal(mu, tau);", True),
        ("vector<multiplier=tau>[2] a;", "a ~ normal(0, tau);", False),
    ],
)
def test_a_point_has_its_true_density_or_none(tmp_path, declared, prior, lost):
    density = open_model(program(tmp_path, SCALE + declared, prior))
    scales = torch.tensor([0.0, -12.0, -20.0, -80.0], dtype=torch.float64)
    points = torch.tensor([3.0, 0, 1, 2], dtype=torch.float64).repeat(4, 1)
    points[:, 1] = scales
    values, gradients = density.with_gradient(points)
    kept = 3 if lost else 4
    # The prior makes the last two coordinates standard normal, and tau leaves its Jacobian.
    assert torch.allclose(values[:kept], scales[:kept] - 2.5, rtol=0, atol=1e-5)
    assert torch.allclose(gradients[:kept, 2:], -points[:kept, 2:], atol=1e-5)
    assert (values[kept:] == -torch.inf).all()
    assert density.blurred(points).tolist() == [False, False, False, lost]


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
def test_mass_where_the_members_are_lost_is_not_dropped_in_silence(tmp_path):
    declared = SCALE + "vector<offset=mu, multiplier=tau>[6] a;"
    model = "mu ~ normal(3, 1); tau ~ gamma(0.05, 1); a ~ normal(mu, tau);"
    # That gamma has 22% of its mass below 3e-14.
    report = otstan.fit(program(tmp_path, declared, model), seed=1).diagnose()
    assert report.verdict == "unreliable" and "still high where tau" in report.reasons[0]


def test_a_tight_hierarchy_far_from_zero_is_not_cut(tmp_path):
    declared = SCALE + "vector<offset=mu, multiplier=tau>[6] a;"
    model = "mu ~ normal(1.7e9, 1); tau ~ lognormal(-7, 0.5); a ~ normal(mu, tau);"
    fit = otstan.fit(program(tmp_path, declared, model), seed=1)
    assert fit.diagnose().verdict != "unreliable"
    assert abs(np.log(fit.tau).mean() + 7) < 4 * 0.5 / fit.diagnose().ess ** 0.5


@pytest.mark.filterwarnings("ignore:The draws are unreliable", "ignore:This evidence")
@pytest.mark.parametrize("kind", ["levels", "summed labels", "coupled labels"])
def test_nor_is_it_dropped_beside_discrete_parameters(tmp_path, kind):
    declared = SCALE + "vector<offset=mu, multiplier=tau>[2] a;"
    model = "mu ~ normal(3, 1); tau ~ gamma(0.05, 1); a ~ normal(mu, tau);"
    if kind == "levels":
        data, options = "data { int k; }", {"discrete": {"k": [1, 2]}}
    else:
        data, options = "", {"labels": "z"}
        declared += "array[30] vector[2] z;"
        coupled = "z[i - 1, 1]" if kind == "coupled labels" else "1"
        model += f"for (i in 2:30) target += 0.5 * z[i, 1] * {coupled};"
    path = tmp_path / "m.stan"
    path.write_text(f"{data} parameters {{ {declared} }} model {{ {model} }}")
    report = otstan.fit(path, seed=1, **options).diagnose()
    assert report.verdict == "unreliable" and "still high where tau" in " ".join(report.reasons)


def test_a_tuples_member_may_have_two_bounds(tmp_path):
    declared = "tuple(real<lower=2, upper=3>, real<offset=5, multiplier=2>) a;"
    density = open_model(program(tmp_path, declared, "a.2 ~ std_normal();"))
    assert density.outputs(torch.zeros(1, 2, dtype=torch.float64), 0).tolist() == [[2.5, 5.0]]
