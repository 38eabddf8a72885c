"""One set of properties, for every kind of potential."""

import pytest
import torch

from otstan.potentials.activations import ACTIVATIONS
from otstan.potentials.maximum import Maximum
from otstan.potentials.quadratic import LowRank, Quadratic
from otstan.potentials.ridge import Ridge
from otstan.potentials.scores import Reading, moved, scores

DIM = 4


def normal(*shape, seed):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def quadratic(seed=0):
    return Quadratic(3 * normal(DIM, seed=seed), torch.eye(DIM) + 0.2 * normal(DIM, DIM, seed=seed))


def low_rank():
    basis = torch.linalg.qr(normal(DIM, 2, seed=1)).Q
    return LowRank(normal(DIM, seed=2), normal(DIM, seed=3) / 3, normal(2, seed=4), basis)


def ridge(base, units, *names):
    arrays = normal(units, DIM, seed=5), normal(units, seed=6), normal(units, seed=7) / 2
    return Ridge(base, *arrays, names)


def maximum():
    parts = (quadratic(1), ridge(quadratic(2), 6, "tanh", "squareplus"), quadratic(3))
    temperatures = torch.tensor([2.0, 0.3, 0.02, 1e-3], dtype=torch.float64).log()
    return Maximum(parts, normal(3, seed=8), temperatures, normal(4, seed=9))


POTENTIALS = {
    "quadratic": quadratic(),
    "low rank": low_rank(),
    **{name: ridge(quadratic(), 8, name) for name in ACTIVATIONS},
    "mixed units": ridge(quadratic(), 7, "tanh", "squareplus"),
    "few units on low rank": ridge(low_rank(), 3, "sqnl", "squareplus"),
    "maximum": maximum(),
}


@pytest.fixture(params=POTENTIALS)
def potential(request):
    return POTENTIALS[request.param]


def test_closed_forms_match_autograd(potential):
    x = (1.5 * normal(200, DIM, seed=10)).requires_grad_()
    (gradient,) = torch.autograd.grad(potential.value(x).sum(), x, create_graph=True)
    rows = [torch.autograd.grad(gradient[:, i].sum(), x, retain_graph=True)[0] for i in range(DIM)]
    hessian = torch.stack(rows, dim=1)
    torch.testing.assert_close(potential.gradient(x), gradient)
    torch.testing.assert_close(potential.derivatives(x), (gradient, hessian))
    torch.testing.assert_close(potential.push(x), (gradient, hessian.logdet()))


def test_is_strictly_convex(potential):
    x, y = 3 * normal(2, 2000, DIM, seed=11)
    assert (torch.linalg.eigvalsh(potential.hessian(x)) > 0).all()
    assert (((potential.gradient(x) - potential.gradient(y)) * (x - y)).sum(1) > 0).all()
    assert (potential.value((x + y) / 2) < (potential.value(x) + potential.value(y)) / 2).all()


@pytest.mark.parametrize("radius", [1, 75])
def test_inverse_round_trip(potential, radius):
    x = normal(300, DIM, seed=12)
    x = radius * x / x.norm(dim=1, keepdim=True)
    torch.testing.assert_close(potential.invert(potential.gradient(x)), x, rtol=0, atol=1e-8)


def test_a_near_start_needs_no_line_search(monkeypatch):
    potential, x = POTENTIALS["mixed units"], normal(300, DIM, seed=12)
    z, rows, value = potential.gradient(x), [], Ridge.value
    monkeypatch.setattr(Ridge, "value", lambda self, at: rows.append(len(at)) or value(self, at))
    potential.invert(z, x + 0.01, tolerance=1e-3)
    assert not rows


def test_gradient_is_onto(potential):
    z = 4 * normal(300, DIM, seed=13)
    torch.testing.assert_close(potential.gradient(potential.invert(z)), z, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", [*ACTIVATIONS, "mixed units"])
def test_scores_match_finite_differences(name):
    potential, x = POTENTIALS[name], normal(50, DIM, seed=14)
    z, table = potential.gradient(x), scores(potential, x)
    direction, step = normal(len(table), seed=15), 1e-6

    def log_q(changed):
        source = changed.invert(z)
        return -source.square().sum(1) / 2 - changed.push(source)[1]

    ahead, behind = (log_q(moved(potential, sign * step * direction)) for sign in (1, -1))
    # The scores are in single precision.
    expected = (ahead - behind) / (2 * step)
    torch.testing.assert_close(direction @ table.double(), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", [*ACTIVATIONS, "mixed units"])
def test_a_reading_follows_its_points_to_a_nearby_potential(name):
    potential, x = POTENTIALS[name], normal(50, DIM, seed=14)
    z = potential.gradient(x)
    near = moved(potential, 0.003 * normal(len(scores(potential, x)), seed=15))
    source = near.invert(z)
    exact = -source.square().sum(1) / 2 - near.push(source)[1]
    reading = Reading.at(potential, x.mT, z.mT).under(near)
    before = -x.square().sum(1) / 2 - potential.push(x)[1]
    assert (reading.log_q - exact).abs().max() < 0.01 * (before - exact).abs().max()
    for _ in range(4):
        reading = reading.refined()
    torch.testing.assert_close(reading.log_q, exact)
    torch.testing.assert_close(reading.inverse.permute(2, 0, 1), near.hessian(source).inverse())
