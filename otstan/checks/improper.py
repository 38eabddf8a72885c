"""Finding the parameters along which a posterior has no finite integral."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.potentials.quadratic import identity
from otstan.targets.density import Density

# The density is read at these two distances, in sd or in units, whichever is larger.
FAR, FARTHER = 1e4, 1e7
# A plateau further below the peak than this is ignored, as every sampler ignores it.
RELEVANT_NATS = 30.0
# Rounding could hide a fall of this share of a log density.
ROUNDING = 1e-13
# Along a ridge the gradient varies by less than this share of what it does across it, and a
# coordinate with less than this share of the ridge's direction is no part of it.
LEVEL, STILL = 1e-8, 1e-6
# A Gaussian can grow without end along a ridge. With a larger sd than this, rounding alone would
# put the farther reading off the ridge.
WIDEST_RIDGE = 1e6
# No map comes this close to a posterior with an endless ridge, so a good one is spared that test.
CLOSE_DIVERGENCE = 0.3
# The test takes a dense decomposition, whose time would pass a fit's own beyond this dimension.
RIDGE_DIMENSIONS = 1024


def flat_directions(density: Density, gaussian: TransportMap, pool: Pool | None) -> list[str]:
    """Parameters along which the density falls no faster than 1 / distance.

    They include those of a straight ridge, such as two that only enter as their sum.
    """
    center = gaussian.center
    widths, axes = gaussian.widths().nan_to_num(1, 1).clamp(min=1), torch.arange(density.dim)
    # A few axes at a time, so that memory does not grow with the square of the dimension.
    blocks = ((part[:, None] == axes).to(widths) * widths for part in axes.split(DENSE_LIMIT))
    flat = torch.cat([lines[_is_flat(density, center, lines)] for lines in blocks])
    poor = pool is None or pool.divergence > CLOSE_DIVERGENCE
    if not len(flat) and poor and density.dim <= RIDGE_DIMENSIONS:
        lines = _level_lines(density, gaussian)
        flat = lines[_is_flat(density, center, lines)]
    if not len(flat):
        return []
    step = (flat.abs() > STILL * flat.abs().amax(1, keepdim=True)).any(0).double()
    return moved_names(density, step, 0 * step)


def moved_names(density: Density, first: Tensor, second: Tensor) -> list[str]:
    """The parameters that differ between two points."""
    ends = density.outputs(torch.stack([first, second]), 0, generated=False)
    names = density.layout.columns[: density.layout.parameter_count]
    return [name for name, a, b in zip(names, *ends, strict=False) if abs(a - b) > 0]


def _is_flat(density: Density, center: Tensor, lines: Tensor) -> Tensor:
    """Whether the density fails to fall off on either side, for each row of `lines`."""
    rays = torch.cat([lines, -lines])
    values = density.hastily(torch.cat([center[None], center + FAR * rays]))
    flat = (values[1:] > values[0] - RELEVANT_NATS) & values[0].isfinite()
    if flat.any():
        far = values[1:][flat]
        drops = far - density.hastily(center + FARTHER * rays[flat])
        flat[flat.clone()] = drops + ROUNDING * far.abs() < math.log(FARTHER / FAR)
    return flat.view(2, -1).any(0)


def _level_lines(density: Density, gaussian: TransportMap) -> Tensor:
    """Lines along which the gradient is the same at points on all sides of the centre.

    The Gaussian's own long axis is too rough to stay on a ridge for millions of units.
    """
    sides = identity(gaussian.center) * gaussian.widths().nan_to_num(1, 1).clamp(max=1)
    values, gradients = density.with_gradient(gaussian.center + torch.cat([sides, -sides]))
    changes = gradients - gradients.mean(0)
    sizes = changes.norm(dim=0)
    if not (values.isfinite().all() and sizes.isfinite().all() and (sizes > 0).all()):
        return sides[:0]
    _, strengths, vectors = torch.linalg.svd(changes / sizes, full_matrices=False)
    lines = vectors[strengths < LEVEL * strengths[0]] / sizes
    lines = lines / lines.norm(dim=1, keepdim=True)
    spread = lines * gaussian.scale if gaussian.scale.ndim == 1 else lines @ gaussian.scale
    return lines * spread.norm(dim=1, keepdim=True).nan_to_num(1, 1).clamp(1, WIDEST_RIDGE)
