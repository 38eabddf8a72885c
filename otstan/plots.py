"""The pictures of `Fit.plot`, in matplotlib."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from otstan.errors import ArgumentError, OtstanError
from otstan.maps.continuous import TransportMap
from otstan.options import one_of
from otstan.posterior import Posterior
from otstan.quantiles import calibration, queries
from otstan.quantiles.levels import Array, checked_level
from otstan.quantiles.names import chosen_columns
from otstan.quantiles.ordering import Ordering

KINDS = ("overview", "contours", "pairs", "intervals", "training", "weights")
CONTOUR_LEVELS, PAIR_LEVELS, INTERVAL_LEVEL, SIGN_LEVEL = (0.2, 0.5, 0.9), (0.5, 0.9), 0.95, 0.99
SHOWN_DRAWS, WEIGHED_DRAWS, CURVE_POINTS, BINS = 4000, 2048, 400, 40
# More than this do not fit on a page. The defaults are the first few parameters.
DEFAULT_PAIRS, MOST_PAIRS, DEFAULT_INTERVALS = 4, 10, 25
# A few wild draws must not squeeze the rest into a corner.
SHOWN_RANGE = (0.001, 0.999)
SMALLEST_DIVERGENCE = 1e-6
DRAWS, DARK, LIGHT, ACCENT = "0.65", "#08519c", "#9ecae1", "#d95f02"


def plot(posterior: Posterior, kind: str, names: Any, levels: Any, ax: Any) -> Any:
    one_of("kind", kind, KINDS)
    if levels is not None:
        levels = sorted(checked_level(level, "levels") for level in np.ravel(levels).tolist())
    if ax is not None and (kind in ("overview", "pairs") or not isinstance(ax, Axes)):
        raise ArgumentError("ax must be one matplotlib Axes, for a kind that has one panel.")
    with queries.computing():
        if kind == "overview":
            return _overview(posterior, names, levels)
        if kind == "pairs":
            return _pairs(posterior, names, levels or PAIR_LEVELS)
        if kind == "contours":
            return _contours(posterior, names, levels or CONTOUR_LEVELS, ax)
        if kind == "intervals":
            if levels and len(levels) > 1:
                raise ArgumentError("The intervals are drawn at one level.")
            return _intervals(posterior, names, levels[0] if levels else INTERVAL_LEVEL, ax)
        return _training(posterior, ax) if kind == "training" else _weights(posterior, ax)


def _new(ax: Axes | None, height: float = 4.0) -> Axes:
    return ax or plt.subplots(figsize=(6, height), layout="constrained")[1]


def _has_map(posterior: Posterior) -> bool:
    return isinstance(posterior.map, TransportMap) and posterior.map.dim > 0


def _columns(posterior: Posterior, names: Any, most: int) -> list[int]:
    """The chosen columns, or the first parameters that vary."""
    layout = posterior.layout
    columns = chosen_columns(layout, names)
    if names is not None:
        return columns
    values = posterior.sample.values[:, : layout.parameter_count or None]
    return np.flatnonzero((values != values[0]).any(0))[:most].tolist() or columns[:most]


def _overview(posterior: Posterior, names: Any, levels: Sequence[float] | None) -> Any:
    columns, layout = _columns(posterior, names, DEFAULT_INTERVALS), posterior.layout
    rows = 2 if _has_map(posterior) else 1
    figure, axes = plt.subplots(rows, 2, figsize=(11, 4.2 * rows), layout="constrained")
    first, second, *rest = axes.flat
    _intervals(posterior, names, INTERVAL_LEVEL, first)
    if len(columns) > 1:
        _pair(second, posterior, columns[:2], levels or CONTOUR_LEVELS, detailed=True)
    else:
        _histogram(second, posterior.sample.values[:, columns[0]])
        second.set(xlabel=layout.columns[columns[0]], title="Draws")
    if rest:
        _training(posterior, rest[0])
        try:
            _weights(posterior, rest[1])
        except OtstanError:
            # A loaded fit may lack its model.
            rest[1].set_visible(False)
    diagnosis = posterior.diagnosis
    figure.suptitle(f"Verdict: {diagnosis.verdict} ({diagnosis.method}), {len(posterior):,} draws")
    return axes


def _contours(posterior: Posterior, names: Any, levels: Sequence[float], ax: Axes | None) -> Axes:
    order, places = queries.pair(posterior, names)
    calibration.check_precision(posterior)
    ax = _new(ax)
    _pair(ax, posterior, [order.columns[place] for place in places], levels, detailed=True)
    return ax


def _pair(
    ax: Axes, posterior: Posterior, columns: list[int], levels: Sequence[float], detailed: bool
) -> None:
    """Draws of two columns, with contours where they have any."""
    names = [posterior.layout.columns[column] for column in columns]
    values = posterior.sample.values[:: math.ceil(len(posterior) / SHOWN_DRAWS), columns]
    ax.scatter(
        values[:, 0], values[:, 1], s=3, color=DRAWS, alpha=0.5, linewidths=0, rasterized=True
    )
    if detailed:
        ax.set(xlabel=names[0], ylabel=names[1], title="Draws")
    try:
        order, places = queries.pair(posterior, names)
    except ArgumentError:
        # Discrete or dependent columns have no contours, and their draws are still worth seeing.
        return
    shades = plt.get_cmap("Blues")(np.linspace(1, 0.55, len(levels)))
    for level, shade in zip(levels, shades, strict=True):
        _curve(ax, order, places, order.contour(level, CURVE_POINTS), shade, f"{level * 100:g}%")
    if detailed:
        for quarter in range(4):
            ray = order.ray(quarter * math.pi / 2, SIGN_LEVEL, CURVE_POINTS)
            _curve(ax, order, places, ray, ACCENT, None if quarter else "sign curves")
        ax.set_title("Center-outward contours")
        ax.margins(y=0.15)
        ax.legend(fontsize="small", ncols=len(levels) + 1, loc="upper center", frameon=False)


def _curve(
    ax: Axes, order: Ordering, places: list[int], points: torch.Tensor, color: Any, label: Any
) -> None:
    """Solid where there is mass, and dotted where the curve only crosses a gap."""
    rows = order.decode(points)[:, places]
    void = (order.log_density(points) < order.void).numpy(force=True)[:, None]
    ax.plot(*np.where(void, np.nan, rows).T, color=color, linewidth=1.5, label=label)
    ax.plot(*rows.T, color=color, linewidth=0.7, linestyle=":")


def _histogram(ax: Axes, values: Array) -> None:
    values = values[np.isfinite(values)]
    if len(values):
        low, high = np.quantile(values, SHOWN_RANGE, method="nearest")
        bins: Any = BINS
        if (values == values.round()).all() and high - low < BINS:
            bins = np.arange(low - 0.5, high + 1)
        ax.hist(values, bins=bins, range=(low, high), color=LIGHT)
    ax.set_yticks([])


def _pairs(posterior: Posterior, names: Any, levels: Sequence[float]) -> Any:
    columns = _columns(posterior, names, DEFAULT_PAIRS)
    size = len(columns)
    if size > MOST_PAIRS:
        raise ArgumentError(f"A pairs plot holds {MOST_PAIRS} columns, but vars selects {size}.")
    if _has_map(posterior) and size > 1:
        calibration.check_precision(posterior)
    side = 1 + 1.9 * size
    _, axes = plt.subplots(
        size, size, figsize=(side, side), sharex="col", squeeze=False, layout="constrained"
    )
    for (row, place), ax in np.ndenumerate(axes):
        ax.set_visible(place <= row)
        if place == row:
            _histogram(ax, posterior.sample.values[:, columns[row]])
        elif place < row:
            _pair(ax, posterior, [columns[place], columns[row]], levels, detailed=False)
    for index, column in enumerate(columns):
        axes[-1, index].set_xlabel(posterior.layout.columns[column])
        axes[index, 0].set_ylabel(posterior.layout.columns[column] if index else "")
    return axes


def _intervals(posterior: Posterior, names: Any, level: float, ax: Axes | None) -> Axes:
    columns = _columns(posterior, names, DEFAULT_INTERVALS)
    names = [posterior.layout.columns[column] for column in columns]
    box = queries.simultaneous_intervals(posterior, level, names)
    values = calibration.exact_draws(posterior).values[:, columns]
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    low, median, high = np.nanquantile(values, shares, axis=0, method="nearest")
    ax, rows = _new(ax, 1.6 + 0.28 * len(columns)), np.arange(len(columns))
    ax.hlines(rows, box["lower"], box["upper"], color=DARK, linewidth=1.3, label="simultaneous")
    ax.hlines(rows, low, high, color=LIGHT, linewidth=5, label="marginal")
    ax.plot(median, rows, "o", color=DARK, markersize=3.5)
    if box["lower"].min() < 0 < box["upper"].max():
        ax.axvline(0, color=DRAWS, linewidth=0.8, zorder=0)
    ax.set_yticks(rows, box.index)
    ax.set(ylim=(len(rows) - 0.5, -0.9 - 0.07 * len(rows)), title=f"{level * 100:g}% intervals")
    ax.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)
    return ax


def _training(posterior: Posterior, ax: Axes | None) -> Axes:
    ax, history = _new(ax), list(posterior.provenance.history)
    for family in dict.fromkeys(name for _, name, _ in history):
        counts, divergences = zip(
            *((n, d) for n, name, d in history if name == family), strict=True
        )
        ax.plot(counts, np.maximum(divergences, SMALLEST_DIVERGENCE), "o-", label=family)
    if audit := getattr(posterior.sampler, "audit", None):
        final = max(audit.divergence, SMALLEST_DIVERGENCE)
        ax.axhline(final, color="0.3", linestyle="--", linewidth=1, label="final map")
    ax.set(yscale="log", xlabel="evaluations", ylabel="divergence (about 2 KL)", title="Training")
    ax.set_xlim(0, 1.1 * max([count for count, _, _ in history] or [max(posterior.evaluations, 1)]))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if history or audit:
        ax.legend(fontsize="small", frameon=False)
    return ax


def _weights(posterior: Posterior, ax: Axes | None) -> Axes:
    transport = calibration.continuous_map(posterior)
    generator = torch.Generator().manual_seed(calibration.derived_seed(posterior, 6))
    points, log_map = transport.push(transport.reference(WEIGHED_DRAWS, generator))
    weights = (posterior.density(points) - log_map).softmax(0).nan_to_num(0).numpy(force=True)
    share = 1 / (len(weights) * (weights**2).sum()) if weights.any() else 0.0
    ax, relative = _new(ax), weights * len(weights)
    ax.hist(relative, bins=BINS + 1, range=(0, max(2, relative.max())), color=LIGHT, log=True)
    ax.axvline(1, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="posterior density over the map's", ylabel="draws of the map")
    ax.set_title(f"Importance weights: ESS share {share:.2f}")
    return ax
