"""Draws of two columns under their center-outward contours, alone or in a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from otstan.errors import ArgumentError
from otstan.plots.bins import bulk_edges
from otstan.plots.canvas import ACCENT, DRAWS, LIGHT, axes_or_new, heading, percent, shades
from otstan.plots.selection import shown_columns, shown_draws
from otstan.posterior import Posterior
from otstan.quantiles import queries
from otstan.quantiles.levels import Array
from otstan.quantiles.ordering import Ordering
from otstan.sampling.sample import Sample

SIGN_LEVEL, SHOWN_DRAWS, CURVE_POINTS = 0.99, 4000, 400
DEFAULT_PAIRS, MOST_PAIRS = 4, 10
# Each panel of a grid needs a map of its own. This many draws set its levels to about 0.01.
GRID_DRAWS = 2000
PALEST = 0.6
# The grid's margins are fixed, since a layout engine would take longer than all its contours.
PANEL_INCHES, LABEL_INCHES, EDGE_INCHES = 1.9, 0.9, 0.2
# A few wild draws must not squeeze the rest into a corner: the view reaches this many widths of
# the bulk beyond it.
VIEW_MARGIN = 0.3


def contours(posterior: Posterior, names: Any, levels: Sequence[float], ax: Axes | None) -> Axes:
    order, places = queries.pair(posterior, names, shown_draws)
    ax = axes_or_new(ax, 4.6)
    pair(ax, posterior, [order.columns[place] for place in places], levels, detailed=True)
    return ax


def pairs(posterior: Posterior, names: Any, levels: Sequence[float]) -> Any:
    columns = shown_columns(posterior, names, DEFAULT_PAIRS)
    size, values = len(columns), shown_draws(posterior).values
    if size > MOST_PAIRS:
        raise ArgumentError(f"A pairs plot holds {MOST_PAIRS} columns, but vars selects {size}.")
    # The map of a pair with several modes takes seconds, so six of them wait to be asked for.
    modes = len(getattr(getattr(posterior.sampler, "metric", None), "parts", ()))
    levels = () if names is None and modes > 1 and size > 2 else levels
    side = LABEL_INCHES + EDGE_INCHES + PANEL_INCHES * size
    near, far = LABEL_INCHES / side, 1 - EDGE_INCHES / side
    grid = {"left": near, "bottom": near, "right": far, "top": far, "wspace": 0.12, "hspace": 0.12}
    figure, axes = plt.subplots(size, size, figsize=(side, side), squeeze=False, gridspec_kw=grid)
    for (row, place), ax in np.ndenumerate(axes):
        if place > row:
            ax.set_visible(False)
            continue
        if place == row:
            histogram(ax, values[:, columns[row]])
        else:
            pair(ax, posterior, [columns[place], columns[row]], levels, detailed=False)
        ax.set_xlim(_view(values[:, columns[place]]))
        ax.locator_params("both" if place < row else "x", nbins=3, min_n_ticks=2)
        ax.tick_params(labelsize="small", labelleft=not place, labelbottom=row == size - 1)
    for index, column in enumerate(columns):
        axes[-1, index].set_xlabel(posterior.layout.columns[column])
        axes[index, 0].set_ylabel(posterior.layout.columns[column] if index else "")
    if size > 1:
        keys = {"draws": Line2D([], [], color=DRAWS, marker=".", linestyle="")}
        for ax in axes.flat:
            lines, labels = ax.get_legend_handles_labels()
            keys |= {f"{label} of the mass": ln for label, ln in zip(labels, lines, strict=True)}
        figure.legend(keys.values(), keys, bbox_to_anchor=(far, far), frameon=False)
    return axes


def pair(
    ax: Axes, posterior: Posterior, columns: list[int], levels: Sequence[float], *, detailed: bool
) -> None:
    """Draws of two columns, with contours where they have any."""
    names = [posterior.layout.columns[column] for column in columns]
    values = shown_draws(posterior).values[:, columns]
    x, y = values[:: math.ceil(len(values) / SHOWN_DRAWS)].T
    ax.scatter(x, y, s=3, color=DRAWS, alpha=0.5, linewidths=0, rasterized=True)
    ax.set(xlim=_view(values[:, 0]), ylim=_view(values[:, 1]))
    if detailed:
        ax.set(xlabel=names[0], ylabel=names[1], title="Draws")
    if not levels:
        return
    try:
        order, places = queries.pair(posterior, names, shown_draws if detailed else _grid_draws)
    except ArgumentError:
        # Discrete or dependent columns have no contours, and their draws are still worth seeing.
        return
    for level, shade in zip(levels, shades(len(levels), PALEST), strict=True):
        _curve(ax, order, places, order.contour(level, CURVE_POINTS), shade, percent(level))
    if detailed:
        for quarter in range(4):
            ray = order.ray(quarter * math.pi / 2, SIGN_LEVEL, CURVE_POINTS)
            _curve(ax, order, places, ray, ACCENT, None if quarter else "sign curves")
        heading(ax, "Center-outward contours")


def _grid_draws(posterior: Posterior) -> Sample:
    draws = shown_draws(posterior)
    step = math.ceil(len(draws.values) / GRID_DRAWS)
    return replace(draws, points=draws.points[::step], values=draws.values[::step])


def histogram(ax: Axes, values: Array) -> None:
    values = values[np.isfinite(values)]
    if len(values):
        ax.stairs(*np.histogram(values, bulk_edges([values])), fill=True, color=LIGHT)
    ax.set_yticks([])


def _view(values: Array) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    low, high = bulk_edges([values])[[0, -1]]
    margin = VIEW_MARGIN * (high - low)
    low, high = np.clip([values.min(), values.max()], low - margin, high + margin)
    return low - margin / 8, high + margin / 8


def _curve(
    ax: Axes, order: Ordering, places: list[int], points: torch.Tensor, color: Any, label: Any
) -> None:
    """Solid where there is mass, and dotted where the curve only crosses a gap."""
    rows = order.decode(points)[:, places]
    void = (order.log_density(points) < order.void).numpy(force=True)[:, None]
    ax.plot(*np.where(void, np.nan, rows).T, color=color, linewidth=1.5, label=label)
    ax.plot(*rows.T, color=color, linewidth=0.7, linestyle=":")
