"""Following each parameter's profile outward, along any ridge too thin or curved for chains."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.correction.resample import ROW_BLOCK
from otstan.correction.weights import Pool
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Proposal
from otstan.potentials.quadratic import identity
from otstan.targets.ascent import ascend
from otstan.targets.density import Density, Derived

# Each profile holds one coordinate at these distances, in sd, and climbs in all the others.
DISTANCES = (2.0, 3.0, 4.0, 5.5, 7.0, 9.0)
MOST_PROFILES, ITERATIONS = 16, 10
# A climb ends when it promises less than this, and a profile when it has fallen this far.
ARRIVED_NATS, FALLEN_NATS = 0.05, 7.0
# The proposal is thin at a point whose weight would be this many times the average.
THIN_WEIGHT = 10.0
MOST_PLACES, BENDING_DISTANCE = 8, 4.0
# Near a Gaussian, a profile ends at its third distance, and a climb within four evaluations.
USUAL_COST = MOST_PROFILES * 3 * 4


class Section(Derived):
    """The density on a few orthonormal directions of a low-rank Gaussian's reference."""

    def __init__(self, whole: Density, gaussian: TransportMap, basis: Tensor) -> None:
        super().__init__(whole)
        self.gaussian, self.basis, self.dim = gaussian, basis, len(basis)

    def placed(self, rows: Tensor) -> Tensor:
        return self.gaussian.forward(rows @ self.basis)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, slopes = self.whole.evaluate(self.placed(points), gradient=gradient)
        return values, None if slopes is None else self.gaussian.pull(slopes) @ self.basis.mT


def ridge_points(
    density: Density,
    proposal: Proposal,
    pool: Pool,
    gaussian: TransportMap,
    count: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor] | None:
    """Draws around the profiles where the proposal is thin, if it is, and their log density."""
    if density.dim < 2:
        return None
    axes, signs = _heaviest_tails(pool, gaussian)
    if gaussian.scale.ndim == 2:
        found = profiles(density, gaussian, axes, signs, DISTANCES, FALLEN_NATS)
        if (places := _thin_places(proposal, found[0], pool.log_mass, *found)) is None:
            return None
        points = places.draw(count, generator)
        return points, places.log_prob(points)

    # In many dimensions a profile climbs only in the directions in which its ridge first bends.
    held, axes = axes.unique(return_inverse=True)
    ways = gaussian.pull(torch.nn.functional.one_hot(held, density.dim).to(pool.points))
    ways = ways / ways.norm(dim=1, keepdim=True)
    starts = gaussian.forward(BENDING_DISTANCE * signs[:, None] * ways[axes])
    bends = gaussian.pull(density.with_gradient(starts)[1])
    basis, sizes = torch.linalg.qr(torch.cat([ways, bends]).mT)
    section = Section(density, gaussian, (basis * sizes.diagonal().signbit().mul(-2).add(1)).mT)
    standard = TransportMap.gaussian(0 * sizes[0], identity(sizes))
    found = profiles(section, standard, axes, signs, DISTANCES, FALLEN_NATS)
    center = section.placed(standard.center[None])
    level = float(density(center) - proposal.log_prob(center))
    if (places := _thin_places(proposal, section.placed(found[0]), level, *found)) is None:
        return None
    x, own = gaussian.reference(count, generator), places.draw(count, generator)
    points, log_whole = gaussian.push(x + (own - x @ section.basis.mT) @ section.basis)
    return points, log_whole + places.log_prob(own) - standard.log_prob(own)


def _thin_places(
    proposal: Proposal, at: Tensor, level: float, points: Tensor, values: Tensor, factors: Tensor
) -> Mixture | None:
    """Gaussians on the highest profile points whose log weight, `at` them, far exceeds `level`."""
    if not len(points):
        return None
    rows = ((values - proposal.log_prob(at) - level).exp() > THIN_WEIGHT).nonzero()[:, 0]
    rows = rows[values[rows].argsort(descending=True)[:MOST_PLACES]]
    parts = tuple(TransportMap.gaussian(points[row], factors[row]) for row in rows)
    return Mixture(parts, (0 * values[rows]).log_softmax(0)) if parts else None


def profiles(
    density: Density,
    gaussian: TransportMap,
    axes: Tensor,
    signs: Tensor,
    distances: tuple[float, ...],
    fallen: float,
    iterations: int = ITERATIONS,
    tolerance: float = ARRIVED_NATS,
) -> tuple[Tensor, Tensor, Tensor]:
    """Points on the profiles, their log densities, and the factor of a Gaussian around each."""
    covariance, widths = gaussian.scale @ gaussian.scale.mT, gaussian.widths()
    # Moving this far changes a profile's coordinate by one sd, and the others as a Gaussian would.
    slopes = covariance[axes] * (signs / widths[axes])[:, None]
    given = covariance - slopes[:, :, None] * slopes[:, None]
    free = 1 - identity(covariance)[axes]
    given = given * free[:, :, None] * free[:, None]
    points, reached = gaussian.center.expand_as(slopes), 0.0
    floor = float(density(gaussian.center[None])) - fallen
    visited = [(points[:0], widths[:0], given[:0])]
    for distance in distances:
        starts = points + (distance - reached) * slopes
        ends = ascend(density, starts, iterations, given, tolerance)
        live, strides = ends.values > floor, ends.points - points
        if not live.any():
            break
        slopes, points, given = (
            item[live] for item in (strides / (distance - reached), ends.points, ends.covariances)
        )
        along = strides[live, :, None] * strides[live, None] / 4
        visited.append((points, ends.values[live], given + along))
        reached = distance
    points, values, covariances = (torch.cat(column) for column in zip(*visited, strict=True))
    factors, failed = torch.linalg.cholesky_ex(covariances)
    return points[failed == 0], values[failed == 0], factors[failed == 0]


def _heaviest_tails(pool: Pool, gaussian: TransportMap) -> tuple[Tensor, Tensor]:
    """The coordinates, and the sides, in which the weighted points reach furthest.

    A tail that ends sooner than the map's counts as much, since a ridge may have left it there.
    """
    weights, widths = torch.stack([pool.map_weights, pool.weights]), gaussian.widths()
    sums = weights.new_zeros(2, 2 * gaussian.dim)
    for points, part in zip(pool.points.split(ROW_BLOCK), weights.split(ROW_BLOCK, 1), strict=True):
        scores = (points - gaussian.center).div_(widths).nan_to_num_(0)
        sides = torch.cat([scores, -scores], dim=1).clamp_(0, DISTANCES[-1])
        sums.addmm_(part, sides.square_().square_())
    own, weighted = sums
    order = (own + (weighted - own).abs()).argsort(descending=True)[:MOST_PROFILES]
    return order % gaussian.dim, 1 - 2 * (order // gaussian.dim)
