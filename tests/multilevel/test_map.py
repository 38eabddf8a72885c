import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from otstan.maps.conditional import ConditionalMap, LocalMap, Nested
from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.maps.curves import RESOLUTIONS, bent, tabulated, unbent
from otstan.maps.features import HINGE, LINE, ONE, STEP, Features
from otstan.maps.groups import Grouping, shear_mask
from otstan.maps.leaning import Leaning
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Blend, Defensive

SHARED = torch.tensor([1, 4])
BLOCKS = torch.tensor([0, 1, 1, 2, 2])


def normal(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


GROUPINGS = {
    "single": Grouping(SHARED, torch.tensor([[0], [2], [3], [5], [6]])),
    "unequal": Grouping(SHARED, torch.tensor([[0, 3, 6], [5, 2, -1]])),
    "bridged": Grouping(SHARED, torch.tensor([[0, 3], [5, -1], [2, -1], [6, -1]]), bridge=2),
    "dense": Grouping(SHARED, torch.tensor([[0, 2, 3, 5, 6]])),
    "framed": Grouping(
        SHARED,
        torch.tensor([[0], [2], [3], [5], [6]]),
        torch.eye(5) + 0.3 * normal(5, 5, seed=1),
        True,
        0.3 * normal(2, 5, seed=2),
    ),
}
GROUPINGS["leaning"] = GROUPINGS["framed"].replace(
    leaning=Leaning(
        (1, 3, 5),
        normal(2, 5, 5, seed=23) * (BLOCKS[:, None] > BLOCKS),
        normal(5, seed=24),
        normal(3, 5, seed=25),
        normal(3, 1, seed=26),
    )
)


def random_map(name, strength=0.2):
    grouping = GROUPINGS[name]
    groups, size = grouping.members.shape
    kinds, terms = (
        torch.tensor([ONE, LINE, HINGE, STEP]),
        torch.tensor([[0, 0], [1, 0], [2, 3], [1, 3]]),
    )
    features = Features(
        torch.tensor([0, 0, 1, 0]), normal(4, seed=3), normal(4, seed=4), kinds, terms
    )
    shapes = [(1, groups, size)] * 2 + [(4, groups, size)]
    shapes += [(1, groups, size), (1, groups, size * (size - 1) // 2)] * (size > 1)
    parts = [strength * normal(4, *shape, seed=5 + i) for i, shape in enumerate(shapes)]
    if size > 1:
        parts[-1] *= grouping.real[:, torch.triu_indices(size, size, 1)[1]]
    anchors, typical = strength * normal(4, groups * size, seed=20), torch.zeros(groups, size)
    shears = None
    if grouping.bridge:
        parts[2][:, :, -grouping.bridge :] = 0
        shears = strength * normal(4, 1, groups, size, 2, seed=22) * shear_mask(grouping)
    local = LocalMap(grouping, features, anchors, tuple(parts), typical.double(), True, shears)
    scale = torch.tensor([[1.0, 0.0], [0.4, 0.7]], dtype=torch.float64)
    return ConditionalMap(TransportMap.gaussian(0.2 * normal(2, seed=21), scale), local)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(list(RESOLUTIONS)), st.integers(0, 1000))
def test_a_curve_has_the_slopes_and_the_inverse_that_it_claims(count, seed):
    weights = (1.5 * normal(count, 1, seed=seed)).exp()
    x = (30 * normal(50, seed=seed + 1) ** 3).requires_grad_()
    value, slope = bent(weights, x)
    second = torch.autograd.grad(slope.sum(), x, retain_graph=True)[0]
    torch.testing.assert_close(torch.autograd.grad(value.sum(), x)[0], slope)
    table = tabulated(count, x.detach()) @ weights[:, 0]
    torch.testing.assert_close(table, torch.stack([value, slope, second]))
    torch.testing.assert_close(unbent(weights, value), x)


@pytest.mark.parametrize("name", GROUPINGS)
def test_the_density_and_the_inverse_match_autograd(name):
    transport, x = random_map(name), normal(6, 7, seed=1)
    y, log_prob = transport.push(x)
    torch.testing.assert_close(transport.forward(x), y)
    torch.testing.assert_close(transport.inverse(y), x)
    torch.testing.assert_close(transport.log_prob(y), log_prob)
    for row in range(len(x)):
        jacobian = torch.autograd.functional.jacobian(transport.forward, x[row, None])[0, :, 0]
        back = torch.autograd.functional.jacobian(transport.inverse, y[row, None])[0, :, 0]
        torch.testing.assert_close(back @ jacobian, torch.eye(7).double())
        expected = reference_log_prob(x[row]) - jacobian.slogdet().logabsdet
        torch.testing.assert_close(log_prob[row], expected)


@pytest.mark.parametrize("strength", [0.2, 3.0], ids=["free", "bounded"])
@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize("name", GROUPINGS)
def test_the_pullback_matches_autograd(name, curved, strength):
    local, u = random_map(name, strength).local, normal(6, 7, seed=1).requires_grad_()
    if not curved:
        parts = local.coefficients
        local = local.replace(coefficients=parts[:2] + parts[3:], curved=False)
    # This comes first, so that autograd meets what the map caches in inference mode.
    points, tape = local.forward(u.detach())
    by_points = normal(6, 7, seed=2)
    gradient = tape.gradient(by_points)
    pushed, log_det = local.push(u)
    expected = torch.autograd.grad((pushed * by_points).sum() + log_det.sum(), u)[0]
    torch.testing.assert_close((points, tape.log_det(), gradient), (pushed, log_det, expected))


def test_a_gradient_is_pulled_through_the_frame():
    grouping = GROUPINGS["framed"]
    shared, local = normal(3, 2, seed=1).requires_grad_(), normal(3, 5, 1, seed=2).requires_grad_()
    points = grouping.place(shared, local)
    total = (points.sin().sum(1) + grouping.log_det(shared)).sum()
    expected = torch.autograd.grad(total, [shared, local])
    torch.testing.assert_close(grouping.pull(points, points.cos()), expected)


@pytest.mark.parametrize("name", ["unequal", "framed"])
def test_the_proposal_draws_from_the_density_that_it_reports(name):
    transport, count = random_map(name, 0.05), 40_000
    factors = torch.eye(2).double() * torch.tensor([0.5, 2.0]).double()[:, None, None]
    shares = torch.tensor([0.2, 0.1], dtype=torch.float64)
    blend = Blend(Defensive(transport.shared), normal(2, 2, seed=1), factors, shares)
    proposal = Nested(blend, Mixture.of(transport.shared), transport.local)
    drawn = proposal.propose(count, torch.Generator().manual_seed(1))
    near = drawn.points.abs().amax(1) < 10
    torch.testing.assert_close(proposal.log_prob(drawn.points[near]), drawn.log_proposal[near])
    ratios = (drawn.log_map - drawn.log_proposal).exp().nan_to_num(0)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(count)
    # The weighted points are the map's own, whose first global is normal.
    terms = ratios * ((drawn.points[:, 1] - transport.shared.center[0]).clamp(-9, 9) ** 2 - 1)
    assert abs(terms.mean()) < 4 * terms.std() / math.sqrt(count)
