"""Group effects in the order of their medians."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from otstan.errors import ArgumentError
from otstan.plots.canvas import DRAWS, axes_or_new, heading, percent, shades, stacked
from otstan.plots.selection import central_intervals, shown_draws
from otstan.posterior import Posterior
from otstan.quantiles.levels import Array
from otstan.quantiles.names import chosen_columns
from otstan.targets.layout import Layout, variable_of

# A shorter vector is more often a few coefficients than a population.
FEWEST_GROUPS = 5
DEFAULT_PANELS, MOST_PANELS, MOST_TICKS = 4, 12, 30
# One series counts as another rescaled if their elements' draws typically correlate this well.
RESCALED, COMPARED_DRAWS = 0.5, 200
HEADING_INCHES, PANEL_INCHES, PALEST = 1.2, 2.1, 0.4
# The width that a panel's intervals share, and the most that one takes, in points.
PANEL_POINTS, THICKEST = 300, 5.0


@dataclass(frozen=True)
class Series:
    """A variable along its longest axis, such as `r[:,2]`."""

    name: str
    columns: list[int]
    indices: list[str]


def groups(posterior: Posterior, names: Any, levels: Sequence[float], ax: Axes | None) -> Axes:
    layout, values = posterior.layout, shown_draws(posterior).values
    if names is None:
        chosen = _effects(layout, values)
    else:
        chosen = _series(layout, chosen_columns(layout, names))
    if len(chosen) > MOST_PANELS:
        raise ArgumentError(
            f"A plot of groups holds {MOST_PANELS} vectors, but vars selects {len(chosen)}."
        )
    ax = axes_or_new(ax, HEADING_INCHES + PANEL_INCHES * len(chosen))
    axes = stacked(ax, [1] * len(chosen))
    for panel, series in zip(axes, chosen, strict=True):
        _caterpillar(panel, series, values[:, series.columns], levels)
    axes[-1].set_xlabel("index, in order of the medians")
    heading(ax, "Group effects")
    return ax


def _caterpillar(ax: Axes, series: Series, values: Array, levels: Sequence[float]) -> None:
    median, bands = central_intervals(values, levels)
    order, places = np.argsort(median, kind="stable"), np.arange(len(median))
    width = min(THICKEST, PANEL_POINTS / len(order))
    nested = list(zip(levels, bands, shades(len(levels), PALEST), strict=True))
    for level, band, shade in reversed(nested):
        lines = ax.vlines(places, *band[:, order], color=shade, linewidth=width)
        # The legend's key keeps its thickness, however many groups there are.
        ax.plot([], [], color=shade, linewidth=THICKEST, label=f"{percent(level)} interval")
        lines.set_rasterized(width < 1)
    ax.plot(places, median[order], "o", color="black", markersize=max(1.5, 0.7 * width))
    ax.plot([], [], "o", color="black", markersize=3.5, label="median")
    if (median < 0).any() and (median > 0).any():
        ax.axhline(0, color=DRAWS, linewidth=0.8, zorder=0)
    ticks = np.linspace(0, len(order) - 1, min(len(order), MOST_TICKS)).round().astype(int)
    labels = [series.indices[group] for group in order[ticks]]
    crowded = sum(len(label) + 1 for label in labels) > 2 * MOST_TICKS
    ax.set_xticks(ticks, labels, fontsize="x-small", rotation=90 * crowded)
    ax.set_ylabel(series.name)
    ax.margins(x=max(0.01, 0.5 / len(order)))


def _series(layout: Layout, columns: Sequence[int]) -> list[Series]:
    found: dict[str, tuple[list[int], list[str]]] = defaultdict(lambda: ([], []))
    for column in columns:
        name = layout.columns[column]
        variable, label = variable_of(name), name
        if (shape := layout.variables[variable].dimensions) and "." not in name:
            indices = name[len(variable) + 1 : -1].split(",")
            along = int(np.argmax(shape))
            label, indices[along] = indices[along], ":"
            name = f"{variable}[{','.join(indices)}]" if len(shape) > 1 else variable
        found[name][0].append(column)
        found[name][1].append(label)
    return [Series(name, *members) for name, members in found.items()]


def _effects(layout: Layout, values: Array) -> list[Series]:
    """The longest vectors of parameters, each on the scale that the program gives it.

    A non-centred program declares standardised effects, and scales them in a transformed parameter.
    """
    known = _series(layout, range(layout.generated_start))
    long = [series for series in known if len(series.columns) >= FEWEST_GROUPS]
    own = [series for series in long if series.columns[0] < layout.parameter_count]
    derived = long[len(own) :]
    chosen: dict[str, Series] = {}
    for series in sorted(own, key=lambda series: -len(series.columns)):
        alike = [other for other in derived if other.indices == series.indices]
        scores = [_likeness(values[:COMPARED_DRAWS], series, other) for other in alike]
        best = alike[int(np.argmax(scores))] if max(scores, default=0) > RESCALED else series
        chosen[best.name] = best
        if len(chosen) == DEFAULT_PANELS:
            break
    if not chosen:
        raise ArgumentError(
            f"No parameter is a vector of {FEWEST_GROUPS} or more elements. Name the group effects "
            "with vars=."
        )
    return list(chosen.values())


def _likeness(values: Array, first: Series, second: Series) -> float:
    with np.errstate(all="ignore"):
        a, b = (values[:, s.columns] - values[:, s.columns].mean(0) for s in (first, second))
        correlations = (a * b).mean(0) / (a.std(0) * b.std(0))
    return float(np.median(np.nan_to_num(abs(correlations))))
