"""What the plots share: colours, axes, headings and legends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec

DRAWS, DARK, LIGHT, ACCENT, GUIDE = "0.65", "#08519c", "#9ecae1", "#d95f02", "0.3"
WIDTH_INCHES = 6.5
# One line of a legend fits between an axis and its title, in points.
LEGEND_ROOM = 22


def axes_or_new(ax: Axes | None, height: float = 4.0) -> Axes:
    return ax or plt.subplots(figsize=(WIDTH_INCHES, height), layout="constrained")[1]


def stacked(ax: Axes, heights: Sequence[float]) -> list[Axes]:
    """Divide the place of `ax` among panels, one above the other. It becomes the top one."""
    if len(heights) == 1:
        return [ax]
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        left, bottom, right, top = ax.get_position().extents
        place = GridSpec(1, 1, left=left, bottom=bottom, right=right, top=top)[0]
    # A layout engine makes room for the ticks by itself.
    gap = None if figure.figure.get_layout_engine() else 0.6
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=gap)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[row]) for row in range(1, len(heights)))]


def heading(ax: Axes, title: str) -> None:
    """A title, and under it a legend of whatever has a label, clear of the data."""
    handles, labels = ax.get_legend_handles_labels()
    ax.set_title(title, pad=LEGEND_ROOM if handles else None)
    if handles:
        ax.legend(handles, labels, **legend_row(len(handles)), bbox_to_anchor=(0.5, 1))


def legend_row(entries: int) -> dict[str, Any]:
    spacing = {"borderaxespad": 0.1, "columnspacing": 1.2, "handlelength": 1.5}
    return {
        "ncols": entries,
        "loc": "lower center",
        "fontsize": "small",
        "frameon": False,
    } | spacing


def shades(count: int, palest: float) -> Any:
    """Blues for nested levels, darkest for the innermost."""
    return plt.get_cmap("Blues")(np.linspace(palest + 0.3 * (count > 1), palest, count))


def percent(level: float) -> str:
    return f"{level * 100:g}%"
