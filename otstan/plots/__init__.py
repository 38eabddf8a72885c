"""The pictures of `Fit.plot`, in matplotlib: its arguments, its kinds, and the overview."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from otstan.errors import ArgumentError, OtstanError, warn
from otstan.options import one_of
from otstan.plots import contours, fitting, groups, intervals, predictive
from otstan.plots.selection import has_map, shown_columns, shown_draws
from otstan.posterior import Posterior
from otstan.quantiles.levels import checked_level
from otstan.quantiles.queries import computing

# Each kind's default levels.
KINDS: dict[str, tuple[float, ...]] = {
    "overview": (0.2, 0.5, 0.9),
    "contours": (0.2, 0.5, 0.9),
    "pairs": (0.5, 0.9),
    "intervals": (0.95,),
    "groups": (0.5, 0.9),
    "predictive": (0.5, 0.9),
    "training": (),
    "weights": (),
}
# A quarter of a page has room for this many scales.
OVERVIEW_PANELS = 5


def plot(
    posterior: Posterior, kind: str, names: Any, levels: Any, ax: Any, observed: Any = None
) -> Any:
    one_of("kind", kind, KINDS)
    given = [] if levels is None else np.ravel(levels).tolist()
    levels = sorted(checked_level(level, "levels") for level in given) or KINDS[kind]
    if ax is not None and (kind in ("overview", "pairs") or not isinstance(ax, Axes)):
        raise ArgumentError("ax must be one matplotlib Axes, for a kind that has one panel.")
    if observed is not None and kind != "predictive":
        raise ArgumentError(f"observed= belongs to the kind 'predictive', not to '{kind}'.")
    if kind == "intervals" and len(levels) > 1:
        raise ArgumentError("The intervals are drawn at one level.")
    painters = {
        "overview": lambda: _overview(posterior, names, levels),
        "contours": lambda: contours.contours(posterior, names, levels, ax),
        "pairs": lambda: contours.pairs(posterior, names, levels),
        "intervals": lambda: intervals.intervals(posterior, names, levels[0], ax),
        "groups": lambda: groups.groups(posterior, names, levels, ax),
        "predictive": lambda: predictive.predictive(posterior, names, observed, levels, ax),
        "training": lambda: fitting.training(posterior, ax),
        "weights": lambda: fitting.weights(posterior, ax),
    }
    with computing():
        axes = painters[kind]()
    if posterior.diagnosis.verdict == "unreliable" and KINDS[kind]:
        reasons = posterior.diagnosis.reasons
        warn(" ".join(["Do not rely on this plot: the fit is unreliable.", *reasons]))
    return axes


def _overview(posterior: Posterior, names: Any, levels: Sequence[float]) -> Any:
    columns = shown_columns(posterior, names, 2)
    heights = [5.2, 3.2] if has_map(posterior) else [4.6]
    figure, axes = plt.subplots(
        len(heights), 2, figsize=(11, sum(heights)), height_ratios=heights, layout="constrained"
    )
    first, second, *rest = axes.flat
    intervals.intervals(posterior, names, KINDS["intervals"][0], first, OVERVIEW_PANELS)
    if len(columns) > 1:
        contours.pair(second, posterior, columns[:2], levels, detailed=True)
    else:
        contours.histogram(second, shown_draws(posterior).values[:, columns[0]])
        second.set(xlabel=posterior.layout.columns[columns[0]], title="Draws")
    if rest:
        fitting.training(posterior, rest[0])
        try:
            fitting.weights(posterior, rest[1])
        except OtstanError:
            # A loaded fit may lack its model.
            rest[1].set_visible(False)
    diagnosis = posterior.diagnosis
    figure.suptitle(f"Verdict: {diagnosis.verdict} ({diagnosis.method}), {len(posterior):,} draws")
    return axes
