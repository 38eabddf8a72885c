"""Following each parameter's profile outward, along any ridge too thin or curved for chains."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Proposal
from otstan.potentials.quadratic import identity
from otstan.targets.ascent import ascend
from otstan.targets.density import Density

# Each profile holds one coordinate at these distances, in sd, and climbs in all the others.
DISTANCES = (2.0, 3.0, 4.0, 5.5, 7.0, 9.0)
MOST_PROFILES, ITERATIONS = 16, 10
# A climb ends when it promises less than this, and a profile when it has fallen this far.
ARRIVED_NATS, FALLEN_NATS = 0.05, 7.0
# The proposal is thin at a point whose weight would be this many times the average.
THIN_WEIGHT = 10.0
MOST_PLACES = 8
# Near a Gaussian, a profile ends at its third distance, and a climb within four evaluations.
USUAL_COST = MOST_PROFILES * 3 * 4


def thin_places(
    density: Density, proposal: Proposal, pool: Pool, gaussian: TransportMap
) -> Mixture | None:
    """Gaussians on the stretches of the profiles where the proposal is thin, if there are any."""
    if gaussian.scale.ndim == 1 or density.dim < 2:
        return None
    sides = _heaviest_tails(pool, gaussian)
    points, values, factors = profiles(density, gaussian, *sides, DISTANCES, FALLEN_NATS)
    if not len(points):
        return None
    thin = (values - proposal.log_prob(points) - pool.log_mass).exp() > THIN_WEIGHT
    rows = thin.nonzero()[:, 0]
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
    """The coordinates, and the sides, in which the weighted points reach furthest."""
    scores = (pool.points - gaussian.center) / gaussian.widths()
    sides = torch.cat([scores, -scores], dim=1).nan_to_num(0).clamp(0, DISTANCES[-1])
    order = (pool.weights @ sides**4).argsort(descending=True)[:MOST_PROFILES]
    return order % gaussian.dim, 1 - 2 * (order // gaussian.dim)
