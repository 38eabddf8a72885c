"""The paper's two distances between samples, for each column of two (draws, columns) arrays.

The samples may differ in length. Values that are not finite are left out of their column.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def interval_difference_ratio(draws: ArrayLike, reference: ArrayLike, level: float = 0.95) -> Array:
    """|I ⊕ J| / |J|, for the central intervals I of `draws` and J of `reference`.

    I ⊕ J is the part of the line that just one of them covers.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]

    def ratio(ours: Array, theirs: Array) -> float:
        (a, b), (c, d) = np.quantile(ours, tails), np.quantile(theirs, tails)
        overlap = max(0.0, min(b, d) - max(a, c))
        return float(in_units((b - a) + (d - c) - 2 * overlap, d - c))

    return _by_column(ratio, draws, reference)


def standardized_w2(draws: ArrayLike, reference: ArrayLike) -> Array:
    """The 2-Wasserstein distance between marginals, in sd of `reference`.

    The paper reports its mean over the parameters.
    """

    def distance(ours: Array, theirs: Array) -> float:
        # W2² = ∫ (F⁻¹ - G⁻¹)². In steps of 1 / (n m), both are constant between these edges.
        n, m = len(ours), len(theirs)
        edges = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
        gaps = np.sort(ours)[edges[:-1] // m] - np.sort(theirs)[edges[:-1] // n]
        sd = np.std(theirs - theirs[0], ddof=min(1, m - 1))
        return float(in_units(np.sqrt(np.diff(edges) @ gaps**2 / (n * m)), sd))

    return _by_column(distance, draws, reference)


def in_units(difference: ArrayLike, unit: ArrayLike) -> Array:
    """A ratio in which no difference is zero, even for a constant column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(difference, 0), 0.0, np.divide(difference, unit))


def _by_column(
    measure: Callable[[Array, Array], float], draws: ArrayLike, reference: ArrayLike
) -> Array:
    first, second = (np.atleast_2d(np.asarray(x, dtype=float).T) for x in (draws, reference))
    results = []
    for ours, theirs in zip(first, second, strict=True):
        ours, theirs = ours[np.isfinite(ours)], theirs[np.isfinite(theirs)]
        results.append(measure(ours, theirs) if len(ours) and len(theirs) else np.nan)
    return np.array(results)
