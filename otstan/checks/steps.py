"""Whether the density has steps or ripples, which gradients and smooth maps cannot follow."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.correction.resample import resample
from otstan.correction.weights import Pool
from otstan.maps.continuous import standard_normal
from otstan.targets.density import Density

# So many lines through typical points are read at so many places, this many sd apart.
LINES, PLACES, SPACING = 16, 32, 0.06
# A gap is rough if its rise is this far outside those of its two tangents. A smooth density's is
# outside them only at an inflection, and then by a term in the cube of the spacing.
ROUGH_NATS, ROUGH_LINES = 0.1, 4
# A step keeps its height in a gap that is halved this often. A spike or a ripple does not.
HALVINGS = 30


def is_rough(
    density: Density, pool: Pool, generator: torch.Generator, *, steps_only: bool = False
) -> bool:
    if not pool.ess:
        return False
    points = pool.points[resample(pool, LINES, generator)]
    sd = (pool.map_weights @ (pool.points - pool.map_weights @ pool.points).square()).sqrt()
    ways = standard_normal(LINES, density.dim, generator).to(points.device)
    steps = (SPACING * sd * ways / ways.norm(dim=1, keepdim=True))[:, None]
    places = torch.arange(PLACES, device=points.device)[:, None] - PLACES / 2
    lines = points[:, None] + places * steps
    gaps = _gaps(density, lines)
    if steps_only and int((gaps > ROUGH_NATS).any(1).sum()) >= ROUGH_LINES:
        rows = torch.arange(LINES, device=points.device)
        for _ in range(HALVINGS):
            first, last = (lines[rows, gaps.argmax(1) + end] for end in (0, 1))
            lines = torch.stack([first, (first + last) / 2, last], dim=1)
            gaps = _gaps(density, lines)
    return int((gaps > ROUGH_NATS).any(1).sum()) >= ROUGH_LINES


def _gaps(density: Density, lines: Tensor) -> Tensor:
    """How far each rise between evenly spaced points lies outside those of its two tangents."""
    values, gradients = density.with_gradient(lines.flatten(0, 1))
    rises, steps = values.view(LINES, -1).diff(), lines[:, 1:2] - lines[:, :1]
    slopes = (gradients.view_as(lines) * steps).sum(2).unfold(1, 2, 1)
    return (rises - slopes.amax(2)).maximum(slopes.amin(2) - rises).nan_to_num(0, 0, 0)
