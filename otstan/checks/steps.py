"""Whether the density has steps or ripples, which gradients and smooth maps cannot follow."""

from __future__ import annotations

import torch

from otstan.correction.resample import resample
from otstan.correction.weights import Pool
from otstan.maps.continuous import standard_normal
from otstan.targets.density import Density

# So many lines through typical points are read at so many places, this many sd apart.
LINES, PLACES, SPACING = 16, 32, 0.06
# A gap is rough if its rise is this far outside those of its two tangents. A smooth density's is
# outside them only at an inflection, and then by a term in the cube of the spacing.
ROUGH_NATS, ROUGH_LINES = 0.1, 4


def is_rough(density: Density, pool: Pool, generator: torch.Generator) -> bool:
    if not pool.ess:
        return False
    points = pool.points[resample(pool, LINES, generator)]
    sd = (pool.map_weights @ (pool.points - pool.map_weights @ pool.points).square()).sqrt()
    ways = standard_normal(LINES, density.dim, generator).to(points.device)
    steps = (SPACING * sd * ways / ways.norm(dim=1, keepdim=True))[:, None]
    places = torch.arange(PLACES, device=points.device)[:, None] - PLACES / 2
    values, gradients = density.with_gradient((points[:, None] + places * steps).flatten(0, 1))
    rises = values.view(LINES, -1).diff()
    slopes = (gradients.view(LINES, PLACES, -1) * steps).sum(2).unfold(1, 2, 1)
    gaps = (rises - slopes.amax(2)).maximum(slopes.amin(2) - rises).nan_to_num(0, 0, 0)
    return int((gaps > ROUGH_NATS).any(1).sum()) >= ROUGH_LINES
