"""The places that heavy tails fall away from."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.maps.continuous import standard_normal

# Directions that hold this share of the largest one's spread are the tails' own.
SPANNED = 0.03
# Each fit has so many readings more than unknowns, and may leave this share of what it explains.
SPARE_READINGS, UNEXPLAINED = 4, 1e-3
# Two origins are one if they differ by less than this share of their distance.
SAME_ORIGIN = 0.05
# A tail that has only begun to take over at a reading is alone so many times further out. It is
# read there, at points that are about this share of their distance apart.
FURTHER, SCATTER = 5.0, 0.1


def tail_span(points: Tensor) -> Tensor:
    """Orthonormal rows for the directions in which these far points lie."""
    _, sizes, vectors = torch.linalg.svd(points / points.norm(dim=1)[:, None], full_matrices=False)
    return vectors[sizes > SPANNED * sizes[:1]]


def beyond(points: Tensor, span: Tensor, generator: torch.Generator) -> Tensor:
    """Beyond each point, as many as place the origin of the tail that it lies on."""
    points = FURTHER * points.repeat_interleave(len(span) + 1 + SPARE_READINGS, dim=0)
    noise = standard_normal(len(points), len(span), generator).to(points.device)
    return points + SCATTER * points.norm(dim=1)[:, None] * noise @ span


def tail_origins(points: Tensor, gradients: Tensor, span: Tensor, most: int) -> list[Tensor]:
    """Centres c about which the density at these far points is a power of the distance.

    Whatever its shape, such a tail has gradient · (point - c) = -power, which is linear in c. So
    a mode whose only trace is its farthest tail can be placed from there. Consecutive points are
    fitted together, and should be alike, since another mode's tail may take over elsewhere.
    """
    size = len(span) + 1 + SPARE_READINGS
    if len(points) < size:
        return []
    rows = torch.arange(len(points) // size * size, device=points.device).view(-1, size)
    slopes = (gradients @ span.mT)[rows]
    powers = (slopes * (points @ span.mT)[rows]).sum(2, keepdim=True)
    slopes, powers = (own - own.mean(1, keepdim=True) for own in (slopes, powers))
    centers = torch.linalg.pinv(slopes) @ powers
    misfits = ((powers - slopes @ centers).norm(dim=1) / powers.norm(dim=1))[:, 0]
    centers, left = centers[..., 0] @ span, misfits < UNEXPLAINED
    origins: list[Tensor] = []
    while left.any() and len(origins) < most:
        origins.append(best := centers[misfits.where(left, 1.0).argmin()])
        left &= (centers - best).norm(dim=1) > SAME_ORIGIN * best.norm()
    return origins
