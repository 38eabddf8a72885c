"""How near the map came to the posterior: its training, and its importance weights."""

from __future__ import annotations

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from otstan.plots.bins import BINS
from otstan.plots.canvas import GUIDE, LIGHT, axes_or_new, heading
from otstan.posterior import Posterior
from otstan.quantiles.calibration import continuous_map, derived_seed

WEIGHED_DRAWS = 2048
# Anything smaller is drawn at these, since the axes are logarithmic.
SMALLEST_MISFIT, SMALLEST_WEIGHT = 1e-6, 1e-6


def training(posterior: Posterior, ax: Axes | None) -> Axes:
    ax, history = axes_or_new(ax), posterior.provenance.history
    drawn = []
    for family in dict.fromkeys(name for _, name, _ in history):
        counts, misfits = np.array([(n, misfit) for n, name, misfit in history if name == family]).T
        drawn += ax.plot(counts, np.maximum(misfits, SMALLEST_MISFIT), "o-", label=family)
    if audit := getattr(posterior.sampler, "audit", None):
        final = max(audit.divergence, SMALLEST_MISFIT)
        drawn.append(ax.axhline(final, color=GUIDE, linestyle="--", linewidth=1, label="final map"))
    heights = np.array([y for line in drawn for y in np.ravel(line.get_ydata())])
    heights = heights[np.isfinite(heights)]
    # An axis that always holds 0.1 and 1 shows at a glance whether the misfit is large or small.
    ax.set_ylim(heights.min(initial=0.1) / 3, heights.max(initial=1) * 3)
    ax.set_yscale("log")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlabel="evaluations", ylabel="misfit of the map (about 2 KL)")
    ax.set_xlim(0, 1.1 * max([count for count, _, _ in history] or [max(posterior.evaluations, 1)]))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    heading(ax, "Training")
    return ax


def weights(posterior: Posterior, ax: Axes | None) -> Axes:
    transport = continuous_map(posterior)
    generator = torch.Generator().manual_seed(derived_seed(posterior, 6))
    points, log_map = transport.push(transport.reference(WEIGHED_DRAWS, generator))
    shares = (posterior.density(points) - log_map).softmax(0).nan_to_num(0).numpy(force=True)
    worth = 1 / (shares**2).sum() if shares.any() else 0.0
    relative = np.maximum(shares * len(shares), SMALLEST_WEIGHT)
    bins = np.geomspace(min(0.1, relative.min()), max(10, relative.max()), BINS + 2)
    ax = axes_or_new(ax)
    ax.stairs(*np.histogram(relative, bins), fill=True, color=LIGHT, label="draws of the map")
    ax.axvline(1, color=GUIDE, linestyle="--", linewidth=1, label="an exact map")
    ax.set(xscale="log", xlabel="posterior density over the map's", ylabel="draws")
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    heading(ax, f"Importance weights: {len(shares):,} draws count as {worth:,.0f}")
    return ax
