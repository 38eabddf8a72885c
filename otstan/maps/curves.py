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


def _steps(count: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each knot, along a new first axis: a hyperbola through the origin, its slope, and one
    over its height above its centre."""
    width, knots = RESOLUTIONS[count][1], _knots(count)
    table = x.new_tensor([knots, [math.hypot(knot, width) for knot in knots]])
    centers, heights = table.view(2, -1, *[1] * x.ndim)
    gaps = x - centers
    squares = gaps.square().add_(width**2)
    inverses = squares.rsqrt()
    return (squares * inverses).sub_(heights), gaps * inverses, inverses


def bent(weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The curves at `x`, and their slopes."""
    slope = weights[0].lerp(weights[-1], 0.5)
    value = slope * x
    for rise, hyperbola, step in zip(
        weights.diff(dim=0), *_steps(len(weights), x)[:2], strict=True
    ):
        value, slope = (
            value.addcmul(rise, hyperbola, value=0.5),
            slope.addcmul(rise, step, value=0.5),
        )
    return value, slope


def bent_gradients(
    weights: Tensor, x: Tensor, by_value: Tensor, by_slope: Tensor
) -> tuple[Tensor, Tensor]:
    """From gradients in the two results of `bent` to one in the weights, and the curves' second
    derivatives."""
    hyperbolas, steps, inverses = _steps(len(weights), x)
    ends = by_slope.addcmul(by_value, x)[None]
    terms = torch.cat([ends, hyperbolas.mul_(by_value).addcmul_(steps, by_slope), -ends])
    second = (weights.diff(dim=0) * inverses**3).sum(0)
    return terms.diff(dim=0).mul_(-0.5), second.mul_(RESOLUTIONS[len(weights)][1] ** 2 / 2)


def tabulated(count: int, x: Tensor) -> Tensor:
    """Matrices, (3, points, count), from weights to the value and two derivatives at each x."""
    units, x = torch.eye(count).to(x)[:, None], x[:, None]
    return torch.stack([*bent(units, x), bent_gradients(units, x, x, x)[1]])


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
