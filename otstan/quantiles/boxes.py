"""Simultaneous intervals: the calibrated box of draws, and the box around a credible region."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from otstan.maps.continuous import Map
from otstan.quantiles.levels import Array
from otstan.targets.density import Density

# Each face of the region's box is sought from the best few of many points in the ball.
CANDIDATES, STARTS, ASCENT_STEPS = 1024, 3, 100
# In radii. A long step that is projected back on the ball solves a linear problem at once.
FIRST_STEP, SMALLEST_STEP = 1e3, 1e-5
# In sd: the square root of the rounding error, with room for outputs far from zero.
DIFFERENCE = 1e-6
PATTERN_POINTS = 8
BLOCK_VALUES = 2**22


def calibrated_box(values: Array, level: float) -> Array:
    """(2, columns) order statistics, equally deep in every tail, that hold `level` of new draws.

    A box holds more of the draws that made it than of new ones. So each draw is tested against
    the box of the others: it is inside their k-th order statistics if it is inside the
    (k + 1)-th of all. A failed value is never outside.
    """
    ordered = np.sort(values, axis=0)
    last, columns = np.maximum((~np.isnan(values)).sum(0) - 1, 0), np.arange(values.shape[1])

    def box(depth: int) -> Array:
        inward = np.minimum(depth, last // 2)
        return ordered[np.stack([inward, last - inward]), columns]

    def coverage(depth: int) -> float:
        lower, upper = box(depth + 1)
        return 1 - float(((values < lower) | (values > upper)).any(1).mean())

    if coverage(0) < level:
        return _widened(values, box(len(values)).mean(0), box(0), box(1), level)
    low, high = 0, len(values) // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if coverage(middle) >= level else (low, middle)
    outer, inner, more, less = box(low), box(low + 1), coverage(low), coverage(low + 1)
    share = (more - level) / (more - less) if less < level else 0.0
    with np.errstate(invalid="ignore"):
        between = outer + share * (inner - outer)
    whole = (outer == outer.round()) & (inner == inner.round())
    return np.where(whole, outer, between)


def _widened(values: Array, median: Array, extremes: Array, seconds: Array, level: float) -> Array:
    """With so many columns that even their ranges cover too little, stretch those alike."""
    stretches = np.ones(len(values))
    with np.errstate(all="ignore"):
        for extreme, second in zip(extremes, seconds, strict=True):
            ratios = np.nan_to_num((extreme - median) / (second - median), nan=1, posinf=1)
            rows, columns = np.nonzero(values == extreme)
            np.maximum.at(stretches, rows, ratios[columns])
        return median + np.quantile(stretches, level) * (extremes - median)


def region_box(
    density: Density, transport: Map, radius: float, columns: list[int], seed: int
) -> Array:
    """(2, columns): each output's extremes over the image of a ball, by projected ascent."""
    generator = torch.Generator().manual_seed(seed)
    candidates = transport.reference(CANDIDATES, generator)
    sizes = torch.linspace(0, 2, CANDIDATES).clamp(max=1).to(candidates)
    candidates *= (radius * sizes / candidates.norm(dim=1))[:, None]
    images = transport.forward(candidates)
    outputs = _Outputs(density, columns, images)
    table = outputs.table(images)
    heights = torch.cat([-table, table], dim=1).nan_to_num(-torch.inf).topk(STARTS, dim=0)

    # One problem for each start, side and column.
    x, best = candidates[heights.indices.flatten()], heights.values.flatten()
    faces = torch.arange(len(x), device=x.device) % (2 * len(columns))
    which, signs = faces % len(columns), 2.0 * (faces >= len(columns)) - 1
    steps = torch.full_like(best, FIRST_STEP)
    for _ in range(ASCENT_STEPS):
        rows = (steps > SMALLEST_STEP).nonzero()[:, 0]
        if not len(rows):
            break
        with torch.enable_grad():
            leaf = x[rows].requires_grad_()
            y = transport.forward(leaf)
            (slopes,) = torch.autograd.grad(
                (y * outputs.gradients(y.detach(), which[rows])).sum(), leaf
            )
        slopes = (slopes / slopes.norm(dim=1, keepdim=True)).nan_to_num(0)
        trial = x[rows] + (radius * steps * signs)[rows, None] * slopes
        trial *= (radius / trial.norm(dim=1, keepdim=True)).clamp(max=1)
        reached = signs[rows] * outputs.entries(transport.forward(trial), which[rows])
        moved, better = (trial - x[rows]).norm(dim=1) / radius, reached > best[rows]
        x[rows[better]], best[rows[better]] = trial[better], reached[better]
        steps[rows] = (2 * steps[rows]).where(better, moved / 2) * (moved > SMALLEST_STEP)
    lower, upper = best.view(STARTS, 2, -1).amax(0).numpy(force=True)
    return np.stack([-lower, upper])


class _Outputs:
    """Chosen constrained outputs, with gradients by differences: Stan gives none for them."""

    def __init__(self, density: Density, columns: list[int], images: Tensor) -> None:
        self.density, self.columns = density, columns
        sd = images.std(0)
        self.nudges = DIFFERENCE * sd
        # Most outputs depend on one coordinate, and then cost one difference instead of d.
        self.depends = sd.new_zeros(len(columns), density.dim, dtype=torch.bool)
        for point in images[-PATTERN_POINTS:]:
            table = self.table(torch.cat([point[None], point + sd.diag()]))
            self.depends |= (table[1:] != table[0]).mT

    def table(self, points: Tensor) -> Tensor:
        values = self.density.outputs(points, 0, generated=False)[:, self.columns]
        return torch.from_numpy(values).to(points.device)

    def entries(self, points: Tensor, which: Tensor) -> Tensor:
        size = max(1, BLOCK_VALUES // len(self.density.layout.headers))
        blocks = zip(points.split(size), which.split(size), strict=True)
        return torch.cat([self.table(block).gather(1, at[:, None])[:, 0] for block, at in blocks])

    def gradients(self, points: Tensor, which: Tensor) -> Tensor:
        here, result = self.entries(points, which), torch.zeros_like(points)
        for block in self.depends[which].nonzero().split(max(1, BLOCK_VALUES // points.shape[1])):
            rows, axes = block.mT
            nudged = points[rows].scatter_add(1, axes[:, None], self.nudges[axes, None])
            result[rows, axes] = (self.entries(nudged, which[rows]) - here[rows]) / self.nudges[
                axes
            ]
        return result.nan_to_num(0, 0, 0)
