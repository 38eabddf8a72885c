import pytest
import torch
from scipy import stats

from otstan import Convex, OtstanError
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import matched
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive
from otstan.potentials.quadratic import LowRank
from otstan.training.geometry import in_geometry, root_of
from otstan.training.units import with_units

CENTER = torch.tensor([1.0, -2.0], dtype=torch.float64)
FACTOR = torch.tensor([[2.0, 0.0], [-0.9, 0.4]], dtype=torch.float64)
GAUSSIAN = TransportMap.gaussian(CENTER, FACTOR)


def generator():
    return torch.Generator().manual_seed(0)


CONVEX = GAUSSIAN.replace(potential=with_units(GAUSSIAN.potential, Convex(), generator()))


@pytest.mark.parametrize("geometry", ["whitened", "euclidean"])
def test_affine_density_is_the_gaussian(geometry):
    y = 3 * GAUSSIAN.reference(50, generator())
    expected = stats.multivariate_normal(CENTER, FACTOR @ FACTOR.T).logpdf(y)
    torch.testing.assert_close(in_geometry(GAUSSIAN, geometry).log_prob(y), torch.tensor(expected))


def test_euclidean_map_is_a_convex_gradient_as_it_stands():
    root = root_of(in_geometry(GAUSSIAN, "euclidean"))
    torch.testing.assert_close(root, root.T)
    assert (torch.linalg.eigvalsh(root) > 0).all()


def test_convex_density_integrates_to_one():
    axis = torch.linspace(-9, 9, 181, dtype=torch.float64)
    y = CONVEX.unwhiten(torch.cartesian_prod(axis, axis))
    assert float(CONVEX.log_prob(y).exp().sum() * 0.01 * FACTOR.det()) == pytest.approx(1, abs=1e-6)


def test_log_prob_is_differentiable():
    assert torch.autograd.gradcheck(
        CONVEX.log_prob, CONVEX.reference(3, generator()).requires_grad_()
    )


def test_points_of_the_wrong_shape_are_refused():
    with pytest.raises(OtstanError, match=r"\(n, 2\)"):
        CONVEX.forward(torch.zeros(5, 3))


OTHER = TransportMap.gaussian(CENTER + FACTOR.sum(1), FACTOR / 2)
GATES = Mixture((GAUSSIAN, OTHER), torch.tensor([0.7, 0.3], dtype=torch.float64).log())
FOCI = torch.tensor([[2.0, -1.0, 0.8]], dtype=torch.float64)
PROPOSALS = {
    "defensive": Defensive(CONVEX),
    "focused": Defensive(CONVEX, (0.5, 0.1, 0.1, 0.1, 0.2), FOCI),
    "atlas": Atlas(GATES, (Defensive(CONVEX), Defensive(OTHER))),
}


@pytest.mark.parametrize("name", PROPOSALS)
def test_proposals_draw_from_the_density_that_they_report(name):
    drawn = PROPOSALS[name].propose(100_000, generator())
    weights = (GATES.log_prob(drawn.points) - drawn.log_proposal).exp()
    for values, expected in [(weights, 1.0), (weights * drawn.points[:, 0], 1.6)]:
        assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def test_low_rank_match_recovers_a_narrow_and_a_wide_direction():
    dim, source = 400, generator()
    zeros = torch.zeros(dim, dtype=torch.float64)
    basis = torch.linalg.qr(torch.randn(dim, 2, dtype=torch.float64, generator=source).sign()).Q
    form = LowRank(zeros, zeros, zeros.new_tensor([-1.2, 1.2]), basis)
    truth = TransportMap(zeros, torch.logspace(-2, 2, dim, dtype=torch.float64), form)
    points = truth.forward(truth.reference(2000, source)).requires_grad_()
    (gradients,) = torch.autograd.grad(truth.log_prob(points).sum(), points)
    found = matched(truth.replace(scale=zeros + 1), points.detach(), gradients, source)
    # Untreated, the two directions would be off by 1.2 on the log scale.
    sizes = torch.linalg.svdvals(torch.linalg.solve(root_of(truth), root_of(found)))
    assert sizes.log().abs().max() < 1.2 / 3
