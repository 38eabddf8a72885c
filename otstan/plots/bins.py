"""Where a histogram's bins lie."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from otstan.quantiles.levels import Array

BINS = 36
# A heavy tail would squeeze the bulk into one bin, so this share is left out at each end.
TAIL = 0.0025


def bulk_edges(samples: Sequence[Array]) -> Array:
    """Edges for the bulk of every sample. Their values are finite."""
    ends = np.array([np.quantile(values, [TAIL, 1 - TAIL], method="nearest") for values in samples])
    return edges(ends.min(), ends.max(), all(map(is_whole, samples)))


def edges(low: float, high: float, whole: bool, most: int = BINS) -> Array:
    if whole or high == low:
        # Each bin holds the same count of integers, or the histogram would look like a comb.
        step = math.ceil((high - low + 1) / most)
        return low - 0.5 + step * np.arange(math.ceil((high - low + 1) / step) + 1.0)
    return np.linspace(low, high, most + 1)


def is_whole(values: Array) -> bool:
    return bool((values == np.rint(values)).all())
