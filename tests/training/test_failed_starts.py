import pytest

import otstan
from otstan.errors import ProgramError

PARAMETERS = "parameters { simplex[3] p; array[2] vector[2] b; real<lower=0> s; }"


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cbrt(0 * s)", "is finite, but its gradient with respect to s is NaN"),
        ("cbrt(0 * p[2]) + cbrt(0 * b[1, 2])", r"with respect to p, b\[1,2\] is NaN"),
        ("normal_lpdf(1 | 0, -s)", "not finite at any of 100 starting points.*Scale parameter"),
    ],
)
def test_the_cause_is_named(tmp_path, term, message):
    (tmp_path / "model.stan").write_text(f"{PARAMETERS} model {{ target += {term}; }}")
    with pytest.raises(ProgramError, match=message):
        otstan.fit(tmp_path / "model.stan", seed=1, progress=False)


def test_a_targets_coordinate_is_named():
    target = otstan.Target(lambda x: (0 * x[:, 1]).sqrt() - x.square().sum(1), 3)
    with pytest.raises(ProgramError, match=r"with respect to x\[2\] is NaN"):
        otstan.fit(target, seed=1, progress=False)


def test_an_integer_parameter_is_pointed_to_discrete(tmp_path):
    (tmp_path / "model.stan").write_text("parameters { real x; int<lower=0, upper=1> k; }")
    with pytest.raises(ProgramError, match="cannot be integers.*discrete="):
        otstan.fit(tmp_path / "model.stan")
