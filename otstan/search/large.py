"""The search in many dimensions: the map has one component, so it only looks for trouble."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.search.gaussian import UNINFORMED_SCALE, low_rank_rounds
from otstan.search.peaks import chord
from otstan.search.waves import BOX_RADII, SCOUTS, box_starts
from otstan.targets.ascent import ascend
from otstan.targets.density import Density

# There are this many starts, and more while they cost less than this in all.
LARGE_STARTS, LARGE_EVALUATIONS = 4, 1000
LARGE_ITERATIONS, LARGE_VALLEY_NATS = 360, 5.0
# In a funnel, a short ascent ends nearer the mass than a long one.
SHORT_ASCENT = 12
# A Gaussian whose log ratios have this variance is tried from a short ascent too. That one is taken
# only if it gains so many nats a dimension, which no real mode's weight could account for.
POOR_VARIANCE, NECK_NATS = 10.0, 0.25
# Chains then start at the highest of so many of its draws.
TRIED_DRAWS = 8


class End(NamedTuple):
    point: Tensor
    value: float
    origin: Tensor
    """Where its ascent began."""


@dataclass(frozen=True)
class Summits:
    ends: list[End]
    """Highest first, with a valley between any two."""
    starts: int
    finished: bool

    @property
    def scattered(self) -> Tensor | None:
        return torch.stack([end.point for end in self.ends]) if len(self.ends) > 1 else None


def find_summits(job: Job, starts: Tensor, sure: int = 0) -> Summits:
    density, wanted = job.density, job.options.search
    # The `sure` starts come first. Then come the others in random order, each with its mirror.
    given = min(sure, len(starts))
    rest = starts[given:][torch.randperm(len(starts) - given, generator=job.generator)]
    rest = torch.cat([rest, box_starts(job, max(SCOUTS, wanted or 0), BOX_RADII)])
    starts = torch.cat([starts[:given], torch.stack([rest, -rest], dim=1).flatten(0, 1)])
    fewest = max(given + 1, LARGE_STARTS if wanted is None else wanted)
    ends: list[End] = []
    before, finished = density.evaluations, True
    for batch in starts[:fewest].split(SCOUTS):
        finished = finished and _climbed(density, batch, ends)
    if finished and wanted is None:
        affordable = fewest * LARGE_EVALUATIONS // (density.evaluations - before)
        _climbed(density, starts[fewest : min(affordable, SCOUTS)], ends)
    best, *others = sorted(ends or [End(starts[0], 0.0, starts[0])], key=lambda end: -end.value)
    apart = [best]
    for end in others:
        if end.value > best.value - density.dim and all(_parted(density, end, o) for o in apart):
            apart.append(end)
    return Summits(apart, 1 + len(others), finished)


def _climbed(density: Density, starts: Tensor, ends: list[End]) -> bool:
    """Add where each ascent ends, and say whether the budget let them all get there."""
    iterations = int(min(LARGE_ITERATIONS, density.allowance / max(len(starts), 1) - 1))
    if iterations < 1 or not len(starts):
        return False
    runs = ascend(density, starts, iterations, limited=True)
    ends += map(End, runs.points, runs.values.tolist(), starts)
    return iterations == LARGE_ITERATIONS or bool(runs.arrived.all())


def _parted(density: Density, lower: End, higher: End) -> bool:
    """Whether a valley is seen between them."""
    between = chord(lower.point, higher.point)
    affordable = density.allowance >= len(between)
    return affordable and bool(density(between).min() < lower.value - LARGE_VALLEY_NATS)


def narrow_gaussian(center: Tensor) -> TransportMap:
    return TransportMap.diagonal(center, torch.full_like(center, UNINFORMED_SCALE**2))


def in_the_mass(job: Job, ends: list[End]) -> Iterator[tuple[TransportMap, Tensor]]:
    """For each summit, a fitted Gaussian and a start for chains.

    A summit may lie deep in a neck, as it does with a product of effects. Neither a Gaussian nor a
    chain gets out from there, but both reach the mass from earlier in the same ascent.
    """
    density = job.density

    def fitted(point: Tensor) -> tuple[TransportMap, Tensor]:
        first = narrow_gaussian(point)
        rounds = low_rank_rounds(density, first, job.generator)
        return within_budget(rounds, (first, point.new_full((2,), -math.inf)))

    for place, _, origin in ends:
        gaussian, ratios = fitted(place)
        with suppress(BudgetExhausted):
            if ratios.var() > POOR_VARIANCE:
                early = ascend(density, origin[None], SHORT_ASCENT, limited=True).points[0]
                other, others = fitted(early)
                # Medians, since beside a wall one failed point would decide between means.
                if others.median() > ratios.median() + NECK_NATS * density.dim:
                    draws = other.draw(TRIED_DRAWS, job.generator)
                    gaussian, place = other, draws[density(draws).argmax()]
        yield gaussian, place
