"""Normal scores of each column: the exact transport map of one variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from otstan.quantiles.levels import Array, polyline, score_grid

# A lone column's knots are 0.002 apart in probability. Several columns get fewer, for smooth
# contours, and their map sees to the rest.
FINE_SPACING, COARSE_SPACING = 0.005, 0.25
# A column counts as normal if no knot is further from the normal's, in standard errors.
NORMALITY = 4.0
# Beyond the draws, each tail keeps the slope of this outer share of the knots.
TAIL_SHARE = 0.2


@dataclass(frozen=True)
class Margins:
    scores: Array
    """(knots,)."""
    quantiles: Array
    """(columns, knots)."""

    @classmethod
    def identity(cls, dim: int) -> Margins:
        return cls(np.array([0.0, 1.0]), np.tile([0.0, 1.0], (dim, 1)))

    @classmethod
    def normalising(cls, draws: Array) -> Margins:
        scores = score_grid(len(draws), FINE_SPACING if draws.shape[1] == 1 else COARSE_SPACING)
        levels = special.ndtr(scores)
        quantiles = np.quantile(draws, levels, axis=0).T
        mean, sd = draws.mean(0)[:, None], draws.std(0)[:, None]
        noise = np.sqrt(levels * (1 - levels) / len(draws))
        normal = (abs(special.ndtr((quantiles - mean) / sd) - levels) < NORMALITY * noise).all(1)
        return cls(scores, np.where(normal[:, None], mean + sd * scores, quantiles))

    def encode(self, points: Array) -> Array:
        pairs = zip(points.T, self.quantiles, strict=True)
        return np.column_stack([_through(x, knots, self.scores) for x, knots in pairs])

    def decode(self, scores: Array) -> Array:
        pairs = zip(scores.T, self.quantiles, strict=True)
        return np.column_stack([_through(z, self.scores, heights) for z, heights in pairs])


def _through(x: Array, knots: Array, heights: Array) -> Array:
    span = max(1, int(TAIL_SHARE * len(knots)))
    left = (heights[span] - heights[0]) / (knots[span] - knots[0])
    right = (heights[-1] - heights[-1 - span]) / (knots[-1] - knots[-1 - span])
    return polyline(x, knots, heights, (left, right))
