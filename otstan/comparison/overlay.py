"""The marginals of two samplers, one over the other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from otstan.comparison.distances import Array
from otstan.comparison.table import ROUNDING
from otstan.errors import ArgumentError
from otstan.io.files import PathLike, as_path, atomic
from otstan.plots.bins import bulk_edges

if TYPE_CHECKING:
    import pandas as pd

ACROSS, MOST_PANELS = 4, 100
PANEL_INCHES, LEAST_WIDTH, HEADING_INCHES = (2.9, 2.1), 5.5, 0.7
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
STYLES: tuple[dict[str, Any], ...] = (
    {"fill": True, "facecolor": "#56B4E9", "alpha": 0.7},
    {"fill": False, "edgecolor": "#D55E00", "linewidth": 1.4},
)


def image_format(path: PathLike) -> str:
    suffix = as_path(path).suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ArgumentError(f"The plot '{path}' needs an ending such as .png, .pdf or .svg.")
    return suffix


def overlay(
    samples: Mapping[str, Array], table: pd.DataFrame, title: str, mark: str, path: PathLike | None
) -> Figure:
    """One panel for each row of `table`, which is a column of each sample.

    `mark` goes in the title of each that differs.
    """
    if not 0 < len(table) <= MOST_PANELS:
        raise ArgumentError(f"A plot shows 1 to {MOST_PANELS} columns, not {len(table):,}.")
    suffix = None if path is None else image_format(path)
    down = math.ceil(len(table) / ACROSS)
    across = math.ceil(len(table) / down)
    size = max(LEAST_WIDTH, PANEL_INCHES[0] * across), PANEL_INCHES[1] * down + HEADING_INCHES
    if path is None:
        # Only a figure that is to be shown needs pyplot, and with it a display.
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    for index, (name, row) in enumerate(table.iterrows()):
        axes = figure.add_subplot(down, across, index + 1)
        _panel(axes, {label: values[:, index] for label, values in samples.items()})
        note = f", {mark}" if row["differs"] else ""
        axes.set_title(f"{name}  (W2 {row['w2']:.2f}{note})", fontsize="medium")
    figure.suptitle(title)
    keys = [Patch(label=label, **style) for label, style in zip(samples, STYLES, strict=True)]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(samples), frameon=False)
    if path is not None:
        with atomic(path) as file:
            figure.savefig(file, format=suffix)
    return figure


def _panel(axes: Axes, samples: Mapping[str, Array]) -> None:
    finite = [values[np.isfinite(values)] for values in samples.values()]
    pooled = np.concatenate(finite)
    if len(pooled) == 0 or np.allclose(pooled, pooled[0], rtol=ROUNDING, atol=0):
        note = f"always {pooled[0]:.6g}" if len(pooled) else "no finite draws"
        axes.text(0.5, 0.5, note, ha="center", va="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    edges = bulk_edges([values for values in finite if len(values)])
    for values, style in zip(finite, STYLES, strict=True):
        axes.stairs(np.histogram(values, edges)[0] / max(1, len(values)), edges, **style)
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=4)
    axes.spines[["left", "right", "top"]].set_visible(False)
