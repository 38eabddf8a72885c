"""The guess of an evaluation's cost, and the plan of training that follows from it."""

import numpy as np
import pytest
import torch

from otstan.job import Job
from otstan.options import Options
from otstan.stan import open_model
from otstan.stan.cost import microseconds
from otstan.stan.syntax import parse
from otstan.training.convex import HARD, LIGHT, training_plan

PROGRAM = """functions {
  real twice(real x) { return x > 1 ? twice(x / 2) : exp(x); }
  vector decay(real t, vector z, real k) { return -k * z; }
}
data { int N; vector[N] y; }
parameters { real mu; }
model { mu ~ normal(0, 1); %s }
generated quantities { real slow = 0; for (i in 1:1000000) slow += exp(mu); }"""


def data(rows):
    return {"N": rows, "y": np.linspace(0, 1, rows)}


@pytest.mark.parametrize(
    "likelihood",
    [
        "y ~ normal(mu, 1);",
        "for (n in 2:N) y[n] ~ normal(mu * y[n - 1], 1);",
        "for (value in y) target += twice(mu * value);",
        "y[2:N] ~ normal(mu * y[1:(N - 1)], 1);",
        "if (N > 0) { vector[N] gap = y - mu; target += -sum(exp(gap)); }",
    ],
)
def test_the_guess_grows_with_the_data(likelihood):
    small, large = (microseconds(parse(PROGRAM % likelihood), data(n)) for n in (10**4, 10**5))
    assert 9 < large / small <= 10


@pytest.mark.parametrize(
    ("likelihood", "rows", "plan"),
    [
        ("y ~ normal(mu, 1);", 10, LIGHT),
        ("y ~ student_t(3, mu, 1);", 10**5, HARD),
        ("y[1] ~ normal(ode_rk45(decay, [1]', 0, {1.0}, mu)[1, 1], 1);", 10, HARD),
    ],
)
def test_a_cheap_model_trains_lightly_and_a_dear_one_hard(tmp_path, likelihood, rows, plan):
    (tmp_path / "m.stan").write_text((PROGRAM % likelihood).replace("1000000", "1000"))
    density = open_model(tmp_path / "m.stan", data(rows))
    assert training_plan(Job(density, Options(), torch.Generator())) == plan
