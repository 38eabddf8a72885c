"""Increasing curves on the line, which give a local parameter its skew and its tails.

A curve passes through the origin. Its slope moves from each weight to the next in a smooth step, so
positive weights make it increasing, and it is straight far out. Weights have the shape
(count, ...), and all ones give the identity.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

# For each number of weights, the distance between the steps, and their width.
RESOLUTIONS = {4: (1.5, 2.0), 9: (0.7, 0.9)}
INVERSE_STEPS, INVERSE_TOLERANCE = 60, 1e-12


def _knots(count: int) -> list[float]:
    return [(index - (count - 2) / 2) * RESOLUTIONS[count][0] for index in range(count - 1)]


def bent(weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The curves at `x`, and their slopes."""
    width, slope = RESOLUTIONS[len(weights)][1], (weights[0] + weights[-1]) / 2
    value = slope * x
    for knot, rise in zip(_knots(len(weights)), weights.diff(dim=0), strict=True):
        gap = x - knot
        root = (gap * gap + width**2).sqrt()
        value = value.addcmul(rise, root - math.hypot(knot, width), value=0.5)
        slope = slope.addcmul(rise, gap / root, value=0.5)
    return value, slope


def tabulated(count: int, x: Tensor) -> Tensor:
    """Matrices, (3, points, count), from weights to the value and two derivatives at each x."""
    units, width = torch.eye(count).to(x), RESOLUTIONS[count][1]
    roots = ((x[:, None] - x.new_tensor(_knots(count))).square() + width**2).sqrt()
    second = (width**2 / 2 / roots**3) @ units.diff(dim=0)
    return torch.stack([*bent(units, x[:, None]), second])


def unbent(weights: Tensor, y: Tensor) -> Tensor:
    """The inverse of `bent`, by Newton's method within a shrinking bracket."""
    with torch.no_grad():
        ends = y / weights.amax(0), y / weights.amin(0)
        low, high = torch.minimum(*ends), torch.maximum(*ends)
        x = y.clamp(low, high)
        for _ in range(INVERSE_STEPS):
            value, slope = bent(weights, x)
            step = (y - value) / slope
            if not (step.abs() > INVERSE_TOLERANCE * (1 + x.abs())).any():
                break
            low, high = x.where(step > 0, low), x.where(step < 0, high)
            x = (x + step).where((x + step >= low) & (x + step <= high), (low + high) / 2)
    # One more step moves nothing, and carries the implicit function's derivative.
    value, slope = bent(weights, x)
    return x + (y - value) / slope
