"""The draws that a plot shows, and its columns when the user names none."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from otstan.errors import ArgumentError, OtstanError
from otstan.posterior import Posterior, draw_more
from otstan.quantiles.calibration import cached, continuous_map, derived_seed
from otstan.quantiles.levels import Array
from otstan.quantiles.names import chosen_columns
from otstan.sampling.sample import Sample
from otstan.targets.layout import variable_of

# Fewer draws than this give ragged contours and intervals.
FEWEST_DRAWS = 1000
# More rows than this do not fit on a page.
PAGE_ROWS = 25


def has_map(posterior: Posterior) -> bool:
    try:
        continuous_map(posterior)
    except ArgumentError:
        return False
    return True


def shown_draws(posterior: Posterior) -> Sample:
    """The fit's own draws, so that a plot agrees with its summary and costs no sampling."""

    def more() -> Sample:
        seed = derived_seed(posterior, 7)
        # A loaded fit may lack its model.
        with suppress(OtstanError):
            drawn = draw_more(
                posterior, FEWEST_DRAWS, FEWEST_DRAWS, seed, correct=True, progress=False
            )
            if drawn.diagnosis.verdict != "unreliable":
                return drawn.sample
        return posterior.sample

    if len(posterior) >= FEWEST_DRAWS or posterior.diagnosis.verdict == "unreliable":
        return posterior.sample
    return cached(posterior, "shown", more)


def varying_parameters(posterior: Posterior) -> list[int]:
    """Without parameters, any columns that vary. Constants, such as a correlation's 1, are out."""
    values = posterior.sample.values[:, : posterior.layout.parameter_count or None]
    return np.flatnonzero((values != values[0]).any(0)).tolist()


def shown_columns(posterior: Posterior, names: Any, most: int) -> list[int]:
    """The chosen columns, or the first parameters.

    A variable that would fill the page by itself, as group effects do, gives way to the others.
    """
    layout = posterior.layout
    if names is not None:
        return chosen_columns(layout, names)
    columns = varying_parameters(posterior) or chosen_columns(layout, None)
    sizes = Counter(variable_of(layout.columns[column]) for column in columns)
    short = [c for c in columns if sizes[variable_of(layout.columns[c])] <= PAGE_ROWS]
    return (short if len(short) > 1 else columns)[:most]


def central_intervals(values: Array, levels: Sequence[float]) -> tuple[Array, Array]:
    """Each column's median, and its (levels, 2, columns) intervals. Failed values are left out."""
    shares = [0.5, *((1 + side * level) / 2 for level in levels for side in (-1, 1))]
    with warnings.catch_warnings():
        # A column that failed in every draw gives NaN, which is not drawn.
        warnings.simplefilter("ignore", RuntimeWarning)
        ends = np.nanquantile(values, shares, axis=0, method="nearest")
    return ends[0], ends[1:].reshape(len(levels), 2, -1)
