import numpy as np
import pytest
import torch

from otstan.errors import ArgumentError

NESTED = """parameters { array[2] matrix[2, 3] a; vector[0] none; simplex[3] p;
real<lower=0> whole; real<lower=0, upper=whole> part; }
transformed parameters { real rest = whole - part; }"""
GOOD = {"a": np.arange(12.0).reshape(2, 2, 3), "p": [0.2, 0.3, 0.5], "whole": 2, "part": 1}


def constrained(density, points):
    out = density.outputs(points, 1)
    return {name: density.layout.extract(out, name) for name in density.layout.parameters}


def test_round_trips(load, normal_points):
    density = load(NESTED)
    points = normal_points(7, density.dim)
    torch.testing.assert_close(density.unconstrain(constrained(density, points)), points)
    back = constrained(density, density.unconstrain(GOOD | {"part": [0.5, 1.5], "none": []}))
    np.testing.assert_array_equal(back["a"], [GOOD["a"]] * 2)
    np.testing.assert_allclose(back["part"], [0.5, 1.5])


def test_unconstrained_slices(load):
    density = load(NESTED)
    point = density.unconstrain(GOOD)[0]
    assert density.unconstrained_slice("p") == slice(12, 14)
    assert sorted(point[density.unconstrained_slice("a")].tolist()) == list(range(12))
    assert point[density.unconstrained_slice("whole")].item() == pytest.approx(np.log(2))
    assert len(point[density.unconstrained_slice("none")]) == 0


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"whole": 1}, "Missing: a, p, part"),
        (GOOD | {"hole": 1}, "'hole' is not a parameter"),
        (GOOD | {"a": np.ones((3, 2, 2))}, r"'a' needs shape \(2, 2, 3\)"),
        (GOOD | {"whole": [2, 2], "part": [1, 1, 1]}, "whole has 2, part has 3"),
        (GOOD | {"part": [1, 3]}, "draw 2 is outside.*part"),
        (GOOD | {"part": 0}, "'part' is on the edge"),
        (GOOD | {"whole": np.nan}, "'whole' must be finite"),
        (GOOD | {"whole": "two"}, "'whole' must be a number"),
    ],
)
def test_bad_values(load, values, words):
    with pytest.raises(ArgumentError, match=words):
        load(NESTED).unconstrain(values)


@pytest.mark.parametrize("given", [{"whole": 1e-6}, {"part": 3.0}, {"whole": 50.0, "rest": 1}, {}])
def test_partial_starts(load, given):
    density = load(NESTED)
    first, again, other = (density.initial_point(given, seed) for seed in (1, 1, 2))
    values = constrained(density, first[None])
    for name in given.keys() - {"rest"}:
        assert values[name].item() == pytest.approx(given[name])
    assert torch.equal(first, again)
    assert (first[:14] != other[:14]).all()
    assert first[:14].abs().max() <= 2
