"""A posterior predictive check: the data's histogram among those of replicated data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from otstan.errors import ArgumentError, DataError
from otstan.plots.bins import BINS, edges, is_whole
from otstan.plots.canvas import axes_or_new, heading, percent, shades
from otstan.plots.selection import central_intervals
from otstan.posterior import Drawn
from otstan.quantiles.levels import Array
from otstan.quantiles.names import chosen_columns
from otstan.stan.arrays import to_array
from otstan.targets.layout import Layout, variable_of

# How programs name a replicate of `y`: `y_rep`, `yrep`, `y_pred` and so on.
REPLICATE = re.compile(r"(.+?)_?(?:rep|pred|sim|tilde|ppc)", re.IGNORECASE)
# This many replicates fix the ends of a 90% band to a tenth of their sd.
REPLICATES, PALEST = 500, 0.25


def predictive(
    drawn: Drawn, names: Any, observed: Any, levels: Sequence[float], ax: Axes | None
) -> Axes:
    layout = drawn.layout
    data = getattr(drawn.density.source, "data", {})
    columns = chosen_columns(layout, _replicate(layout, data, observed) if names is None else names)
    variable, *others = dict.fromkeys(variable_of(layout.columns[column]) for column in columns)
    if others:
        raise ArgumentError(
            f"A predictive check shows one variable, but vars has '{others[0]}' too."
        )
    label, seen = _observed(layout, variable, columns, data, observed)
    rows = np.linspace(0, len(drawn) - 1, min(len(drawn), REPLICATES)).astype(int)
    # A missing observation has no place in the data's histogram, and so none in a replicate's.
    present = np.isfinite(seen)
    replicates = drawn.sample.values[np.ix_(rows, np.array(columns)[present])]
    seen, replicates = seen[present], replicates[np.isfinite(replicates).all(1)]
    if not replicates.size:
        raise ArgumentError(f"'{variable}' or its observations have no finite values to compare.")

    # The bins hold all the data, and all of a typical replicate.
    low = min(seen.min(), np.quantile(replicates.min(1), 0.5, method="nearest"))
    high = max(seen.max(), np.quantile(replicates.max(1), 0.5, method="nearest"))
    whole = is_whole(seen) and is_whole(replicates)
    # Rice's rule, which keeps a small data set from having bins of one observation each.
    bins = edges(
        low, high, whole, BINS if whole else min(BINS, round(2 * len(seen) ** (1 / 3)) + 2)
    )
    counts = np.array([np.histogram(replicate, bins)[0] for replicate in replicates])
    bands = central_intervals(counts, levels)[1]

    ax = axes_or_new(ax)
    nested = list(zip(levels, bands, shades(len(levels), PALEST), strict=True))
    for level, (lower, upper), shade in reversed(nested):
        key = f"{percent(level)} of {variable}"
        ax.stairs(upper, bins, baseline=lower, fill=True, color=shade, label=key)
    centers, heights = (bins[1:] + bins[:-1]) / 2, np.histogram(seen, bins)[0]
    ax.plot(centers, heights, "o", color="black", markersize=4, label="observed", clip_on=False)
    ax.set(xlabel=label, ylabel="observations in the bin", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    heading(ax, "Posterior predictive check")
    return ax


def _original(variable: str, data: Mapping[str, Any]) -> str | None:
    """The data that a variable of this name replicates."""
    if not (match := REPLICATE.fullmatch(variable)):
        return None
    alike = (name for name in data if name.lower() == match[1].lower())
    return match[1] if match[1] in data else next(alike, None)


def _replicate(layout: Layout, data: Mapping[str, Any], observed: Any) -> str:
    generated = list(dict.fromkeys(map(variable_of, layout.columns[layout.generated_start :])))
    if not generated:
        raise ArgumentError(
            "A predictive check needs replicated data. Draw them in the generated quantities, as "
            "in `array[N] real y_rep = normal_rng(mu, sigma);`."
        )
    named = [name for name in generated if REPLICATE.fullmatch(name)]
    wanted = [observed] if isinstance(observed, str) else data
    paired = [name for name in named if _original(name, data) in wanted]
    if not named:
        raise ArgumentError(
            "Name the replicated data with vars=. The generated quantities are: "
            f"{', '.join(generated)}."
        )
    return (paired or named)[0]


def _observed(
    layout: Layout, variable: str, columns: list[int], data: Mapping[str, Any], observed: Any
) -> tuple[str, Array]:
    """A label, and one observation for each column."""
    whole = layout.variables[variable]
    shape = tuple(whole.dimensions)
    observed = _original(variable, data) if observed is None else observed
    if observed is None or (isinstance(observed, str) and observed not in data):
        fitting = [name for name, value in data.items() if getattr(value, "shape", ()) == shape]
        raise ArgumentError(
            ("" if observed is None else f"The data have no '{observed}'. ")
            + f"Give what '{variable}' replicates as observed=, by its name or as an array."
            + (f" These data have its shape: {', '.join(fitting)}." if fitting else "")
        )
    named = isinstance(observed, str)
    try:
        seen = to_array("observed", data[observed] if named else observed)
    except DataError as error:
        raise ArgumentError(str(error)) from None
    if seen.shape == shape and seen.size == whole.end_idx - whole.start_idx:
        seen = seen.ravel(order="F")[np.array(columns) - whole.start_idx]
    elif seen.shape != (len(columns),):
        which = f"'{observed}'" if named else "observed"
        raise ArgumentError(f"'{variable}' has the shape {shape}, but {which} has {seen.shape}.")
    return observed if named else variable, seen
