import numpy as np
import pytest

from otstan.errors import ArgumentError

SINGULAR = [[1, 0.71, 0.71], [0.71, 1, 0], [0.71, 0, 1]]
ROUNDED = [
    ("simplex[3]", [0.333, 0.333, 0.333]),
    ("simplex[3]", [0.67, 0.34, 0]),
    ("array[2] simplex[3]", [[0.2, 0.3, 0.5], [0.9, 0.05, 0.06]]),
    ("real<lower=0>", 0),
    ("real<lower=0, upper=1e6>", 0),
    ("real<lower=0, upper=pi()>", 3.142),
    ("real<lower=1234.5678>", 1234.5),
    ("vector<lower=0, upper=1>[3]", [0, 0.4, 1]),
    ("vector<lower=0>[1]", 0.5),
    ("ordered[3]", [-1, 2.5, 2.5]),
    ("positive_ordered[3]", [0, 0, 7]),
    ("unit_vector[2]", [0.707, 0.707]),
    ("sum_to_zero_vector[3]", [0.33, 0.33, -0.67]),
    ("cov_matrix[2]", [[2, 0.333], [0.334, 1]]),
    ("cov_matrix[2]", [[1, 2], [2, 4]]),
    ("corr_matrix[3]", SINGULAR),
    ("cholesky_factor_corr[2]", [[1, 0], [0.6, 0.801]]),
    ("cholesky_factor_corr[2]", [[1, 0], [1, 0]]),
    ("cholesky_factor_cov[2]", [[2, 0], [1, 0]]),
    ("row_stochastic_matrix[2, 3]", [[0.33, 0.33, 0.33], [0.5, 0.5, 0]]),
    ("column_stochastic_matrix[3, 2]", [[0.33, 0.5], [0.33, 0.5], [0.33, 0]]),
]


def started(density, values):
    point = density.initial_point(values, 1)
    assert point.isfinite().all()
    out = density.outputs(point[None], 1)
    return {name: density.layout.extract(out, name)[0] for name in density.layout.parameters}


@pytest.mark.parametrize(("declared", "value"), ROUNDED)
def test_a_rounded_value_moves_little_and_its_neighbours_not_at_all(load, declared, value):
    density = load(f"parameters {{ real before; {declared} x; real<lower=0> after; }}")
    for others in ({"before": 1e6, "after": 1e-9}, {}):
        found = started(density, {"x": value, "lp__": -3.2} | others)
        np.testing.assert_allclose(found["x"], value, rtol=1e-3, atol=0.011)
        assert {name: found[name] for name in others} == pytest.approx(others, rel=1e-9)


def test_a_bound_may_depend_on_a_value_that_is_mended_too(load):
    density = load("parameters { real<upper=2> whole; real<lower=0, upper=whole> part; }")
    found = started(density, {"whole": 2, "part": 2})
    assert 1.99 < found["part"] < found["whole"] < 2


@pytest.mark.parametrize(
    ("declared", "value"),
    [
        ("real<lower=0, upper=1e6>", -0.1),
        ("simplex[3]", [0.5, 0.6, 0.2]),
        ("simplex[3]", [0, 0, 0]),
        ("ordered[2]", [2, 1]),
        ("unit_vector[2]", [3, 4]),
        ("cov_matrix[2]", [[1, 2], [2, 1]]),
    ],
)
def test_a_mistake_is_still_refused(load, declared, value):
    with pytest.raises(ArgumentError, match="outside its parameter's support.*wrong"):
        load(f"parameters {{ {declared} wrong; }}").initial_point({"wrong": value}, 1)
