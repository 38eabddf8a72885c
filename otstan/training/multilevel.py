"""From a density to a conditional map, if it has the structure for one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.groups import Grouping
from otstan.training.conditional import Fitted, fit_conditional
from otstan.training.design import Design, Summit, summit
from otstan.training.frames import coupled
from otstan.training.search import box_starts
from otstan.training.start import Earlier
from otstan.training.structure import CROSSED_LEVELS, Structure

NEAR_RADIUS, STARTS, GIVEN_DRAWS = 0.1, 4, 4
# A convex map cannot follow the neck of more crossed effects than this.
MOST_CROSSED_HUBS = 16


class Multilevel:
    """A job's conditional maps. The structure is read once, and no reading is fitted twice."""

    def __init__(self, job: Job, draws: Tensor | None) -> None:
        self.job, self.draws = job, draws
        self.tried: set[tuple[int, ...]] = set()

    @cached_property
    def _given(self) -> Tensor:
        job, draws = self.job, self.draws
        given = [
            job.density.initial_point(values, job.seed())[None] for values in job.options.inits
        ]
        if draws is not None:
            given.append(draws[torch.linspace(0, len(draws) - 1, GIVEN_DRAWS).long()])
        if isinstance(earlier := job.options.warm_start, Earlier):
            given += [part.center[None] for part in earlier.metric.parts]
        return torch.cat([box_starts(job, 0), *(points.to(job.options.device) for points in given)])

    @cached_property
    def _structure(self) -> Structure | None:
        return Structure.of(self.job, self._given[0] if len(self._given) else None)

    def maps(self, *, eager: bool) -> Iterator[Fitted]:
        """A map for each reading of the structure, the likeliest first.

        With `eager`, any number of groups will do, and so will locals that are only Gaussian.
        """
        job = self.job
        with job.stage("start"):
            if (structure := self._structure) is None:
                return
            grouping = structure.independent(eager)
            crossed = grouping is not None and structure.crossed(grouping)
        if crossed and grouping and len(grouping.shared) > MOST_CROSSED_HUBS:
            grouping = None
        for reading in (self._together, self._apart)[:: 1 if crossed else -1]:
            with job.stage("start"):
                found = reading(structure, grouping, eager)
            if found and (fitted := fit_conditional(job, *found)):
                yield fitted

    def _starts(self, shared: Tensor) -> Tensor | None:
        """Whole points to start from; None if these globals have been tried."""
        if (key := tuple(shared.tolist())) in self.tried:
            return None
        self.tried.add(key)
        near, others = box_starts(self.job, 1, (NEAR_RADIUS,)), box_starts(self.job, STARTS // 2)
        starts = torch.cat([self._given, near, others, -others[:1]])
        return starts[: max(STARTS, len(self._given) + 2)]

    def _apart(
        self, _: Structure, grouping: Grouping | None, eager: bool
    ) -> tuple[Design, Summit] | None:
        if grouping is None or (starts := self._starts(grouping.shared)) is None:
            return None
        design = Design(self.job, grouping, starts[0])
        found = summit(design.marginal, starts[:, grouping.shared])
        return (design, found) if found else None

    def _together(
        self, structure: Structure, grouping: Grouping | None, eager: bool
    ) -> tuple[Design, Summit] | None:
        shared = structure.scales(eager)
        # Without a few more hubs than scales, this reading has nothing to add to the other.
        if shared is None or (grouping and len(grouping.shared) < len(shared) + CROSSED_LEVELS):
            return None
        starts = self._starts(shared)
        return None if starts is None else coupled(self.job, shared, structure.hubs(), starts)
