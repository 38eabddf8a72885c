"""Marginal and simultaneous intervals, with an axis for each scale."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from otstan.checks.diagnosis import listed
from otstan.plots.canvas import DARK, DRAWS, LIGHT, axes_or_new, heading, percent, stacked
from otstan.plots.selection import (
    PAGE_ROWS,
    central_intervals,
    shown_columns,
    shown_draws,
    varying_parameters,
)
from otstan.posterior import Posterior
from otstan.quantiles.boxes import calibrated_box
from otstan.quantiles.levels import Array
from otstan.targets.layout import variable_of

# An interval can be read while it is no shorter than this share of its axis.
LEGIBLE = 1 / 12
PAGE_PANELS = 8
HEADING_INCHES, PANEL_INCHES, ROW_INCHES = 1.0, 0.45, 0.26


def intervals(
    posterior: Posterior, names: Any, level: float, ax: Axes | None, most_panels: int = PAGE_PANELS
) -> Axes:
    columns, layout = np.array(shown_columns(posterior, names, PAGE_ROWS)), posterior.layout
    labels = np.array([layout.columns[column] for column in columns])
    values = shown_draws(posterior).values[:, columns]
    median, (marginal,) = central_intervals(values, [level])
    panels = by_scale([variable_of(label) for label in labels], marginal)
    panels = panels[: most_panels if names is None else None]
    shown = np.concatenate(panels)
    box = np.empty_like(marginal)
    box[:, shown] = calibrated_box(values[:, shown], level)

    ax = axes_or_new(ax, HEADING_INCHES + PANEL_INCHES * len(panels) + ROW_INCHES * len(shown))
    axes = stacked(ax, [len(rows) + 0.4 for rows in panels])
    for panel, rows in zip(axes, panels, strict=True):
        y = np.arange(len(rows))
        panel.hlines(y, *box[:, rows], color=DARK, linewidth=1.3, label="simultaneous")
        panel.hlines(y, *marginal[:, rows], color=LIGHT, linewidth=5, label="marginal")
        panel.plot(median[rows], y, "o", color=DARK, markersize=3.5, label="median")
        if (box[0, rows] < 0).any() and (box[1, rows] > 0).any():
            panel.axvline(0, color=DRAWS, linewidth=0.8, zorder=0)
        panel.set_yticks(y, labels[rows])
        panel.set_ylim(len(rows) - 0.3, -0.7)
        panel.locator_params(axis="x", nbins=6)
        panel.tick_params(labelsize="small")
    heading(ax, f"{percent(level)} intervals")
    if names is None:
        axes[-1].set_xlabel(_omitted(posterior, columns[shown].tolist()), fontsize="small")
    return ax


def by_scale(variables: list[str], ends: Array) -> list[list[int]]:
    """Divide rows with these (2, rows) intervals among axes on which each is legible.

    A variable's elements are there to be compared, so only their widths can part them.
    """
    ends = np.where(np.isfinite(ends).all(0), ends, np.nan)
    widths = ends[1] - ends[0]

    def legible(rows: list[int], *, wherever: bool) -> bool:
        # A constant is a dot on any axis, and takes room only.
        own = widths[rows][widths[rows] > 0]
        if not len(own):
            return True
        span = own.max() if wherever else np.nanmax(ends[1, rows]) - np.nanmin(ends[0, rows])
        return bool(own.min() >= LEGIBLE * span)

    def merged(parts: list[list[int]], *, wherever: bool) -> list[list[int]]:
        result: list[list[int]] = []
        for part in parts:
            home = next((rows for rows in result if legible(rows + part, wherever=wherever)), None)
            if home is None:
                result.append(home := [])
            home.extend(part)
        return result

    elements = defaultdict(list)
    for row, variable in enumerate(variables):
        elements[variable].append([row])
    parts = [part for own in elements.values() for part in merged(own, wherever=True)]
    return [sorted(rows) for rows in merged(parts, wherever=False)]


def _omitted(posterior: Posterior, shown: list[int]) -> str:
    names, rest = posterior.layout.columns, sorted(set(varying_parameters(posterior)) - set(shown))
    counts = Counter(variable_of(names[column]) for column in rest)
    parts = [name if n == 1 and name in names else f"{n:,} of {name}" for name, n in counts.items()]
    return f"Not shown: {listed(parts)}" if parts else ""
