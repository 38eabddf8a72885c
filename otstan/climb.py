"""The state of a fit as it climbs, and the checks that every map it takes up must face."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from otstan.checks.improper import moved_names
from otstan.checks.probe import SHORT_COST
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.matching import DENSE_LIMIT
from otstan.multilevel.choice import Examined, Multilevel
from otstan.multilevel.pooling import unserved
from otstan.notes import about_modes
from otstan.sampling.sample import Sample
from otstan.sampling.sampler import CHECK_POINTS, Attempt, Sampler
from otstan.search.start import Earlier, Start, find_start
from otstan.search.survey import Extent
from otstan.search.warm import warm_draws
from otstan.search.waves import FRUITLESS_STARTS

# Under a budget, training leaves the check this share, or as much as it needs.
RESERVED_SHARE = 0.6
# Fewer draws than this could not show that a mode of 1% is lost, and later ones may be many.
JUDGED_DRAWS = 2000
# Another map or other chains could not undo these findings.
FINAL = ("improper", "rounded", "unseen", "diverged", "unvisited", "unexplored")


@dataclass(frozen=True)
class Solution:
    sampler: Sampler
    sample: Sample


class Climb:
    attempt: Attempt

    def __init__(self, job: Job) -> None:
        self.job = job
        self.sample: Sample | None = None
        self.start: Start | None = None
        """The search for modes, if a convex map was tried."""
        self.conditional: Examined | None = None
        """The conditional map, if that is the one in hand."""
        self.taken: set[str] = set()
        """The costly rungs that have run, of those that the ladder lists twice."""
        self._notes: list[str] = []

    @cached_property
    def reserve(self) -> int:
        needed = CHECK_POINTS + SHORT_COST + 2 * self.job.density.dim
        return int(min(RESERVED_SHARE * (self.job.options.max_evaluations or 0), needed))

    @cached_property
    def warm(self) -> Tensor | None:
        with self.job.stage("start"):
            return warm_draws(self.job)

    @cached_property
    def multilevel(self) -> Multilevel:
        return Multilevel(self.job, self.warm)

    @property
    def settled(self) -> bool:
        if not hasattr(self, "attempt"):
            return False
        sampler = self.attempt.sampler
        # Chains that stay far apart may diverge only because of where they began.
        final = sampler.has(*FINAL) and not self.stranded
        return final or (self.sample is not None and not sampler.faults)

    @property
    def stranded(self) -> bool:
        """Whether chains ran, and barely left their starts."""
        return self.attempt.sampler.has("stranded")

    def searched(self, draws: Tensor | None, earlier: Earlier | None) -> Start:
        """The search for modes, which goes on longer if a conditional map has met several."""
        job, multilevel = self.job, self.multilevel
        if multilevel.leads and job.options.search is None and job.density.dim <= DENSE_LIMIT:
            job = replace(job, options=replace(job.options, search=FRUITLESS_STARTS))
        mirrored = multilevel.mirrored if multilevel.hierarchical else []
        start = find_start(job, draws, earlier, multilevel.starts + mirrored)
        # An ascent that falls down a neck leaves the map nothing to cover its mode with.
        if not start.peaked:
            return start.scattering(multilevel.leads + multilevel.mirrored)
        if mirrored and start.finished and job.density.dim <= DENSE_LIMIT:
            try:
                return start.scattering(unserved(job, start.gaussians, *mirrored))
            except BudgetExhausted:
                return replace(start, finished=False)
        return start

    def hold_to_landmarks(self) -> None:
        """Refuse trusted draws that lack a mode which any earlier rung had found."""
        job, sampler = self.job, self.attempt.sampler
        if not (self.sample and job.density.dim) or sampler.faults:
            return
        points = self.sample.points
        if self.multilevel.landmarks and len(points) < JUDGED_DRAWS:
            more = replace(job, options=replace(job.options, draws=JUDGED_DRAWS))
            points = sampler.climb(more)[1].points
        trusted = self.sample.diagnosis.verdict != "unreliable"
        if lost := self.multilevel.lost(points, sampler.evidence if trusted else (0.0, math.inf)):
            moved = points[0].index_fill(0, lost[0], float(points[0, lost[0]]) + 1)
            self.attempt.find("lost", moved_names(job.density, points[0], moved), lost[1])
            self.sample = None

    def describe(self, notes: Sequence[str]) -> None:
        """Put these notes, and the modes in hand, in place of those on the map before."""
        kept = [note for note in self.job.notes if note not in self._notes]
        self._notes = [*notes, *about_modes(self.job.density, self.attempt.sampler.metric)]
        self.job.notes[:] = kept + self._notes

    def adopt(self, attempt: Attempt, notes: Sequence[str], extent: Extent | None = None) -> None:
        """Take up a map whose bias has been measured, and draw from it if no chains are needed."""
        if getattr(self, "attempt", attempt) is not attempt:
            attempt.succeed(self.attempt)
        self.attempt, self.sample = attempt, None
        self.describe(notes)
        if flat := attempt.sampler.flat(attempt):
            attempt.find("improper", flat)
        elif extent and extent.rounded:
            attempt.find("rounded", extent.rounded)
        if self.job.options.max_evaluations is not None:
            attempt.secure()
        self.sample = attempt.cheaply()
