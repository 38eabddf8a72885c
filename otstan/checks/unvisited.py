"""Tails that chains have missed. R-hat and the ESS pass if no chain ever goes there."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from otstan.checks.improper import moved_names
from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.checks.verdict import Finding
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.mixture import uniform
from otstan.targets.density import Density
from otstan.targets.layout import MOST_AXES
from otstan.targets.noise import noisy

# A tail lies beyond all but this share of the draws.
EDGE_SHARE = 0.001
# It is read at so many distances from there, log-uniform over these multiples of the draws' range.
RUNGS, DISTANCES = 24, (0.01, 100.0)
# The bulk is a histogram of so many equally likely bins, which follows any spike or valley. One
# more lies on each side, and is left out: there the draws are too thin for a bounded ratio.
BINS = 30
# One lucky point can raise an alarm, so the median of so many more estimates must confirm it.
CONFIRMATIONS = 5


def confirmed(weigh: Callable[[], Tensor], limit: float) -> Tensor:
    """Which of the shares that `weigh` estimates are above the limit."""
    if (shares := weigh()).max() > limit / 2:
        shares = torch.stack([weigh() for _ in range(CONFIRMATIONS)]).median(0).values
    return shares > limit


def tail_findings(job: Job, draws: Tensor, seek: Callable[[Tensor], Tensor]) -> list[Finding]:
    """What `seek`, which gives the coordinates with a missed tail, finds against these draws."""
    try:
        with job.stage("check"):
            axes = seek(draws)
    except BudgetExhausted:
        # The chains' draws are still the best to be had.
        return [Finding("budget")]
    if not len(axes):
        return []
    moved = draws[0].index_add(0, axes, draws.new_ones(len(axes)))
    return [Finding("unvisited", (*moved_names(job.density, draws[0], moved),))]


def likeliest_axes(density: Density, device: torch.device) -> Tensor:
    """The coordinates that are worth checking: those of the smallest variables."""
    return torch.tensor(density.layout.smallest_first(density.dim)[:MOST_AXES], device=device)


def unvisited_axes(
    density: Density, draws: Tensor, axes: Tensor, generator: torch.Generator
) -> Tensor:
    """Those of these coordinates that have real mass beyond nearly all of the draws."""
    return axes[
        confirmed(lambda: shares_beyond(density, draws, axes, generator), LARGEST_MISSED_SHARE)
    ]


def shares_beyond(
    density: Density, draws: Tensor, axes: Tensor, generator: torch.Generator
) -> Tensor:
    """For each axis, the mass in its two tails over that in the bulk.

    A draw x has that coordinate moved to t, of density g. For any density h in the bulk,
    p(t) h(x) / (p(x) g(t)) has the tail's mass as its mean. Where the other coordinates would have
    to move too, most estimates fall short.
    """
    levels = torch.linspace(0, 1, BINS + 3).to(draws).clamp(EDGE_SHARE, 1 - EDGE_SHARE)
    edges = draws[:, axes].quantile(levels, dim=0).mT
    low, high, span = edges[:, :1], edges[:, -1:], math.log(DISTANCES[1] / DISTANCES[0])
    shape = 2, len(axes), RUNGS
    rungs = torch.arange(RUNGS).to(draws) + uniform(math.prod(shape), draws, generator).view(shape)
    distances = (high - low) * DISTANCES[0] * (span * rungs / RUNGS).exp()
    rows = torch.randint(len(draws), (math.prod(shape),), generator=generator)
    inner, columns = draws[rows.to(draws.device)], axes[:, None].expand(shape).reshape(-1, 1)
    places = torch.stack([low - distances[0], high + distances[1]])
    outer = inner.scatter(1, columns, places.view(-1, 1))
    values = density.hastily(outer)
    bulk = _histogram(edges[:, 1:-1], inner.gather(1, columns).view(shape))
    ratios = (values - density(inner)).view(shape).exp()
    shares = (ratios * bulk * distances * span / RUNGS).nan_to_num(0).flatten()
    heavy = shares > LARGEST_MISSED_SHARE / RUNGS
    shares[heavy] = shares[heavy].masked_fill(noisy(density, outer[heavy], values[heavy]), 0)
    return shares.view(shape).sum((0, 2))


def _histogram(edges: Tensor, places: Tensor) -> Tensor:
    """The density of equally likely bins with each axis's edges, at (..., axes, n) places."""
    heights = pad(1 / (BINS * edges.diff()), (1, 1))
    bins = (places[..., None] > edges[:, None]).sum(-1)
    return heights.expand(*places.shape[:-1], -1).gather(-1, bins)
