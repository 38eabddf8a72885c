"""Finding the parameters along which a posterior has no finite integral."""

from __future__ import annotations

import math

import torch

from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.potentials.quadratic import identity

# The density is read at these two distances, in sd or in units, whichever is larger.
FAR, FARTHER = 1e4, 1e7
# A plateau further below the peak than this is ignored, as every sampler ignores it.
RELEVANT_NATS = 30.0


def flat_directions(job: Job, gaussian: TransportMap) -> list[str]:
    """Parameters along which the density falls no faster than 1 / distance."""
    density, center = job.density, gaussian.center
    if density.dim > DENSE_LIMIT:
        return []
    axes = identity(center) * gaussian.widths().nan_to_num(1, 1).clamp(min=1)
    rays = torch.cat([axes, -axes])
    values = density(torch.cat([center[None], center + FAR * rays]))
    flat = values[1:] > values[0] - RELEVANT_NATS
    if not values[0].isfinite() or not flat.any():
        return []
    drops = values[1:][flat] - density(center + FARTHER * rays[flat])
    flat[flat.clone()] = drops < math.log(FARTHER / FAR)
    step = flat.view(2, -1).any(0).double()
    ends = density.outputs(torch.stack([step, 0 * step]), 0, generated=False)
    names = density.layout.columns[: density.layout.parameter_count]
    return [name for name, a, b in zip(names, *ends, strict=False) if abs(a - b) > 0]
