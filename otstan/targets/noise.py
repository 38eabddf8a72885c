"""Places where a log density is only rounding error.

Far out, a model's terms can cancel: a negative binomial with a shape of 1e15 is hundreds of
nats above its peak. A look for hidden mass must not take those for mass.
"""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.targets.density import Density

# Points this close, relative to their size, round differently, and no real curvature parts them.
NUDGES = (-2e-12, -1e-12, 1e-12, 2e-12)
# An error of this many nats moves a weight by 5%.
NOISY_NATS = 0.05


def noisy(density: Density, points: Tensor, values: Tensor) -> Tensor:
    """Which of these points' log densities stray from a line through their nearest neighbours'."""
    if not len(points):
        return torch.zeros_like(values, dtype=torch.bool)
    near = density.hastily(torch.cat([points * (1 + nudge) for nudge in NUDGES]))
    near = near.view(len(NUDGES), -1)
    bends = (near + near.flip(0) - 2 * values).abs().nan_to_num(0, 0, 0)
    # A density that is solved for may miss one neighbour, where rounding would move them all.
    return (bends.amin(0) if density.dear else bends.amax(0)) > NOISY_NATS
