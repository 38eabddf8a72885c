"""Parameters whose tails are too heavy for their means and sds to be pinned down."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from otstan.targets.layout import Layout

# An sd with this standard error misses the truth by 10% about once in twenty times.
UNSTABLE_SD = 0.05
# A Pareto shape is read off these quantiles of the distance from the median: first across the
# shoulder of the tail, which chains do explore, and then further out.
TAIL_LEVELS = (0.9, 0.975, 0.995)
# Beyond a shape of one half there is no variance. A tail counts as beyond it if both shapes are,
# or if the shoulder is far beyond and the rest may only have been cut short.
NO_VARIANCE, STEEP_SHOULDER, CUT_SHORT = 0.5, 0.7, 0.3
FEWEST_DRAWS, MOST_DRAWS = 1000, 100_000


@dataclass(frozen=True)
class HeavyTail:
    name: str
    sd_error: float
    """The relative standard error that as many independent draws would have."""
    wild: bool
    """Whether it falls as slowly as a tail with no variance."""


def heavy_tails(values: NDArray[np.float64], layout: Layout) -> list[HeavyTail]:
    """The parameters whose sd even exact draws would leave unstable, the worst first."""
    values = values[:MOST_DRAWS, : layout.parameter_count]
    if len(values) < FEWEST_DRAWS:
        return []
    with np.errstate(all="ignore"):
        squares = np.square(values - values.mean(0))
        errors = np.nan_to_num(squares.std(0) / squares.mean(0) / 2 / len(values) ** 0.5)
    # A sample that lacks its tail's far end understates the error, by up to about half.
    suspects = np.count_nonzero(errors > UNSTABLE_SD / 2)
    found = []
    for index in np.argsort(-errors)[:suspects]:
        shoulder, further = _shapes(values[:, index])
        wild = shoulder > STEEP_SHOULDER and further > CUT_SHORT
        wild |= min(shoulder, further) > NO_VARIANCE and errors[index] > UNSTABLE_SD
        if wild or errors[index] > UNSTABLE_SD:
            found.append(HeavyTail(layout.columns[index], float(errors[index]), bool(wild)))
    return found


def _shapes(column: NDArray[np.float64]) -> NDArray[np.float64]:
    sizes = np.quantile(np.abs(column - np.median(column)), TAIL_LEVELS)
    with np.errstate(all="ignore"):
        return np.diff(np.log(sizes)) / -np.diff(np.log1p(-np.array(TAIL_LEVELS)))
