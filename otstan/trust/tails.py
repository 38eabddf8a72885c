"""Parameters whose tails are too heavy for their means and sds to be pinned down."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from otstan.targets.layout import Layout

# An sd with this standard error misses the truth by 10% about once in twenty times.
UNSTABLE_SD = 0.05
# Beyond this Pareto shape there is no variance.
NO_VARIANCE = 0.5
TAIL_SHARE = 0.025
FEWEST_DRAWS, MOST_DRAWS = 1000, 100_000


@dataclass(frozen=True)
class HeavyTail:
    name: str
    sd_error: float
    """The relative standard error that as many independent draws would have."""
    pareto_k: float

    @property
    def lacks_variance(self) -> bool:
        return self.pareto_k > NO_VARIANCE


def heavy_tails(values: NDArray[np.float64], layout: Layout) -> list[HeavyTail]:
    """The parameters whose sd even exact draws would leave unstable, the worst first."""
    values = values[:MOST_DRAWS, : layout.parameter_count]
    if len(values) < FEWEST_DRAWS:
        return []
    with np.errstate(all="ignore"):
        squares = np.square(values - values.mean(0))
        errors = np.nan_to_num(squares.std(0) / squares.mean(0) / 2 / len(values) ** 0.5)
    found = []
    for index in np.argsort(-errors)[: np.count_nonzero(errors > UNSTABLE_SD)]:
        shape = _hill(np.abs(values[:, index] - np.median(values[:, index])))
        found.append(HeavyTail(layout.columns[index], float(errors[index]), shape))
    return found


def _hill(sizes: NDArray[np.float64]) -> float:
    """Hill's estimate of the Pareto shape. Its error is half that of a fit with a free scale."""
    threshold, *top = np.sort(sizes)[-int(TAIL_SHARE * len(sizes)) - 1 :]
    return float(np.log(np.divide(top, threshold)).mean()) if threshold > 0 else 0.0
