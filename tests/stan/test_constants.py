"""Constants that a branch or a loop overwrites, which the embedded engine would go on reading."""

import numpy as np
import pytest
import torch

from otstan.errors import ProgramError
from otstan.stan.mending import mended
from tests.stan import flows

POINTS = torch.tensor([[0.5], [-1.5]], dtype=torch.float64)
PLACES = {
    "model": "model {{ real r = 0; {} target += r; }}",
    "outputs": "generated quantities {{ real r = 0; {} real last = r; }}",
    "locals": "generated quantities {{ real r = 0; {{ {} }} }}",
}


def result(load, functions, place, statements, points):
    block = PLACES[place].format(statements)
    density = load(
        f"functions {{ {functions} }} parameters {{ real x; }} {block}", engine="embedded"
    )
    return density(points) if place == "model" else density.outputs(points, 1)[:, -1]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("real k = 1; if (x > 0) k = -1; if (k > 0) r = x;", [0, -1.5]),
        ("real k = 0; for (n in 1:4) { if (x > 0) break; k += 1; } if (k > 0) r = x;", [0, -1.5]),
        ("array[3] int k = {0, 0, 0}; if (x > 0) k[2] = 4; r = max(k) * x;", [2, 0]),
        ("array[2] int k = {1, 2}; if (x > 0) k = {2, 1}; r = [x, 3][k[1]];", [3, -1.5]),
        ("vector[2] q; for (j in 1:2) q[j] = 0; if (x > 0) q[2] = x; r = q[2];", [0.5, 0]),
        ("real k = 0; for (n in 1:3) { if (k > 0) r += 1; if (x > 0) k = x; }", [2, 0]),
        ("r = summed(x);", [1, -1]),
        (
            """real k = 1; { int n = 0; for (i in 1:3) n += 1;
            for (j in 1:n) { k = 1; if (x > 0) { k = 2; if (k > 1.5) r += 1; } } }""",
            [3, 0],
        ),
        (
            """int n = 0; for (i in 1:3) n += 1; vector[3] q = rep_vector(1, 3);
            for (j in 1:n) { if (x > 0) q[j] = 2 * q[j]; } r = sum(q);""",
            [6, 3],
        ),
        (
            """array[2] int k = {1, 1}; int i = 0;
            while (i < 3) { k = {k[2], k[1] + k[2]}; r += k[2] * x; i += 1; }""",
            [5, -15],
        ),
        ("int k = 2; for (n in 1:2) { k = 2; if (x > 0) k = 3; } if (k > 2) r = x;", [0.5, 0]),
        ("real k = 1; for (n in 1:3) { if (k > 2) r += 1; while (k < 2.5) k += 1; }", [2, 2]),
        ("vector[2] q = [0, 0]'; if (x > 0) { q[1] = 2; if (q[1] > 1) r = 1; }", [1, 0]),
        ("real k = 2; for (n in 1:3) { if (k > 1) r += 1; if (x > 0) k = 0; }", [1, 3]),
        ("real k = 1; for (n in 1:3) { while (k < 2.5) k += 1; r += k; k = 1; }", [9, 9]),
        (
            """real k = 1; real m = 1; for (n in 1:2) { k = 3; if (x > 0) r += 1; }
            if (k > 2) m = 5; if (m > 2) r += 10;""",
            [12, 10],
        ),
        (
            """matrix[2, 0] q = rep_matrix(0, 2, 0);
            for (n in 1:2) { if (x > 0) { q = 2 * q; r += 1; } r += sum(q); }""",
            [2, 0],
        ),
    ],
)
def test_a_branch_overwrites_a_constant(load, place, statements, expected):
    summed = """real summed(real p) {
        real k = 0; for (i in 1:3) if (p > i * 0.2) k += p; return k > 0 ? k : -1; }"""
    np.testing.assert_allclose(result(load, summed, place, statements, POINTS), expected)


@pytest.mark.parametrize("place", PLACES)
def test_random_loops_and_branches_give_what_python_does(load, place):
    points = torch.tensor([[-1.3], [-0.53], [0.1], [0.45], [0.83], [2.1]], dtype=torch.float64)
    refused = 0
    for flow in map(flows.Flow, range(80)):
        try:
            found = result(load, flows.FUNCTIONS, place, flow, points)
        except ProgramError:
            refused += 1
            continue
        wanted = [flow(x) for x in points[:, 0].tolist()]
        np.testing.assert_allclose(found, wanted, atol=1e-12, err_msg=str(flow))
    assert refused < 20


def test_no_turn_of_a_loop_copies_a_whole_container():
    statements = """matrix[50, 2] best = rep_matrix(0, 50, 2);
        for (t in 2:50) { best[t, 1] = -1; if (x > best[t - 1, 1]) best[t, 1] = x; }"""
    text = mended("parameters { real x; } " + PLACES["model"].format(statements), refused=False)
    loop = text[text.index("for") : text.rindex("}", 0, text.rindex("}"))]
    assert "best = best" in text and "best = best" not in loop
