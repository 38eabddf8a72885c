"""From a density to a conditional map, if it has the structure for one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.groups import Grouping
from otstan.multilevel.design import START_RADII, Design, Summit, separate
from otstan.multilevel.frames import LARGEST_FRAME, coupled
from otstan.multilevel.given import Given
from otstan.multilevel.landmarks import Landmarks
from otstan.multilevel.pooling import Pooled
from otstan.multilevel.structure import CROSSED_LEVELS, Structure
from otstan.multilevel.training import GOAL, Fitted, fit_conditional, polished
from otstan.sampling.sampler import Attempt
from otstan.search.start import Earlier
from otstan.search.waves import PLAUSIBLE_NATS, box_starts

GIVEN_DRAWS = 4
# Above the first divergence another reading is tried, and above the second the convex family too.
CLOSE, CONVINCING = 1.2, 8.0
# Only a map that is this many times worse is given up, so that chance does not choose the pool.
WORSE = 1.5
STANDARD_ERRORS = 4
# Without a map, the groups that move together are set about this far apart.
GAPS = 0.05


@dataclass(frozen=True)
class Examined:
    fitted: Fitted
    attempt: Attempt

    @property
    def divergence(self) -> float:
        return self.attempt.weighed().divergence

    @property
    def close(self) -> bool:
        expected = self.fitted.expected
        return self.divergence < (CLOSE if expected is None else GOAL + WORSE * expected)

    def outweighs(
        self, points: Tensor, evidence: tuple[float, float]
    ) -> tuple[Tensor, float] | None:
        """As `Landmarks.lost`, if this map's weights alone hold twice the draws' whole evidence."""
        sampler, (value, error) = self.attempt.sampler, evidence
        gap, shared = sampler.log_mass[0] - value, self.fitted.design.grouping.shared
        if not gap > math.log(2) + STANDARD_ERRORS * math.hypot(error, sampler.log_mass[1]):
            return None
        away = sampler.metric.parts[0].whiten(points).median(0).values[shared].abs()
        return shared[away.argmax()], -math.expm1(-gap)

    @property
    def convincing(self) -> bool:
        """Whether there is no call to see what one convex map would do."""
        sampler = self.attempt.sampler
        usable = self.attempt.job.options.correct or bool(sampler.audit and sampler.audit.passes())
        return usable and sampler.scattered is None and self.divergence < CONVINCING


class Multilevel:
    """A job's conditional maps. The structure is read once, and no reading is fitted twice."""

    def __init__(self, job: Job, draws: Tensor | None) -> None:
        self.job, self.draws = job, draws
        self.leads: list[Tensor] = []
        """Whole points in modes that no conditional map could cover."""
        self.landmarks: list[Landmarks] = []
        self.examined: list[Examined] = []
        self.tried: set[tuple[int, ...]] = set()
        self.grouping: Grouping | None = None
        self.hierarchical = False
        """Whether the structure has been read, and has groups or scales."""
        source = job.options.warm_start
        # The user's starts may lie in other modes, and need the whole of the first search.
        self.earlier = source if isinstance(source, Earlier) and not job.options.inits else None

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

    @property
    def starts(self) -> list[Tensor]:
        """Whole points in every mode that has been met."""
        modes = (mode for found in self.examined for mode in found.attempt.sampler.metric.parts)
        return [*self.leads, *(mode.center[None] for mode in modes)]

    @cached_property
    def _pooled(self) -> Tensor:
        """The modes with all groups alike, which need no map. The highest comes first."""
        point = box_starts(self.job, 1, (GAPS,))
        if self.job.options.search != 0:
            with suppress(BudgetExhausted):
                return Pooled(self.job, self.grouping, point[0]).summits(PLAUSIBLE_NATS)
        return point[:0]

    @property
    def mirrored(self) -> list[Tensor]:
        """Those modes, if there are several."""
        return [self._pooled] if len(self._pooled) > 1 else []

    def lost(self, points: Tensor, evidence: tuple[float, float]) -> tuple[Tensor, float] | None:
        """Mass that draws with this evidence lack: a global that shows it, and its share."""
        losses = [landmarks.lost(points) for landmarks in self.landmarks]
        losses += [found.outweighs(points, evidence) for found in self.examined]
        return next(filter(None, losses), None)

    def best(self, *, eager: bool) -> Examined | None:
        """The first map that is close to the posterior, or else the closest so far.

        With `eager`, any number of groups will do, and so will locals that are only Gaussian.
        """
        done = any(found.close for found in self.examined)
        for fitted in () if done else chain(self._inherited(), self._maps(eager)):
            found = self._examined(fitted)
            pool = found.attempt.weighed()
            # Weights with a tail would need a far larger pool than one more look costs.
            if found.close and found.divergence < CLOSE and not pool.harmless_tail:
                if better := polished(fitted, pool):
                    again = self._examined(better)
                    found = again if again.divergence < WORSE * found.divergence else found
            self.examined.append(found)
            if found.close:
                break
        return min(self.examined, key=lambda found: found.divergence, default=None)

    def _examined(self, fitted: Fitted) -> Examined:
        attempt = Attempt(self.job, fitted.sampler, marginal=fitted.design.marginal)
        attempt.examine()
        return Examined(fitted, attempt)

    def _inherited(self) -> Iterator[Fitted]:
        """With the earlier fit's reading and globals, if the new data still have that structure."""
        job, earlier, self.earlier = self.job, self.earlier, None
        if not (earlier and (nested := earlier.nested) and (shared := earlier.shared) is not None):
            return
        old, scale, start = nested.local.grouping, nested.metric.parts[0].scale, self._given[-1:]
        with job.stage("start"):
            if (structure := self._structure) is None:
                return
            if old.loose or len(old.members) == 1:
                known = shared, structure.hubs(), start, scale @ scale.mT
                found = coupled(job, *known, in_basis=old.loose)
            else:
                grouping = structure.independent(True)
                grouping = structure.bridged(grouping) if grouping and old.bridge else grouping
                if grouping is None or not torch.equal(grouping.shared, shared):
                    return
                found = separate(job, grouping, start, scale @ scale.mT)
        if found:
            fitted = fit_conditional(job, *found, self.landmarks, nested)
            self.leads += found[0].leads
            if fitted:
                yield replace(fitted, expected=earlier.divergence)

    def _maps(self, eager: bool) -> Iterator[Fitted]:
        """One for each reading of the structure, the likeliest first."""
        job = self.job
        with job.stage("start"):
            if self.leads or (structure := self._structure) is None:
                return
            grouping = self.grouping = structure.independent(eager)
            self.hierarchical = grouping is not None or structure.has_scales
            crossed = grouping is not None and structure.crossed(grouping)
        together = partial(self._together, grouping, eager, crossed)
        readings = [partial(self._apart, grouping), together]
        if crossed and grouping:
            # A basis is cheap but may not serve, and a bridge is exact but takes many gradients.
            readings = [together, partial(self._apart, structure.bridged(grouping) or grouping)]
            readings = readings[:: -1 if job.density.dim > LARGEST_FRAME else 1]
        for reading in readings:
            with job.stage("start"):
                found = reading(structure)
            if found:
                fitted = fit_conditional(job, *found, self.landmarks)
                self.leads += found[0].leads
                if fitted:
                    yield fitted
            if self.leads:
                return

    def _starts(self, structure: Structure, shared: Tensor, apart: bool) -> Tensor | None:
        """Whole points to start from; None if this reading has been tried.

        One is the centre of another reading's map. Without that or any of the user's, all but the
        scales first climb, which is far cheaper than moving a location on the marginal.
        """
        if (key := (apart, *shared.tolist())) in self.tried:
            return None
        self.tried.add(key)
        near, far = box_starts(self.job, 2, START_RADII)
        near = near + structure.origin
        if fair := [found for found in self.examined if found.divergence < CONVINCING]:
            near = fair[-1].attempt.sampler.metric.parts[0].center
        elif not len(self._given):
            scales = structure.scales(True)
            near = Given(self.job, shared if scales is None else scales, near).summit()
        return torch.cat([self._given, near[None], far[None]])

    def _apart(
        self, grouping: Grouping | None, structure: Structure
    ) -> tuple[Design, Summit] | None:
        if grouping is None or (starts := self._starts(structure, grouping.shared, True)) is None:
            return None
        found = separate(self.job, grouping, starts)
        if found and found[1].settled:
            return found
        # A curve's plateau may have caught both ascents.
        return separate(self.job, grouping, self._pooled[:1]) if len(self._pooled) else found

    def _together(
        self, grouping: Grouping | None, eager: bool, crossed: bool, structure: Structure
    ) -> tuple[Design, Summit] | None:
        shared = structure.scales(eager)
        # Without a few more hubs than scales, this reading has nothing to add to the other.
        if shared is None or (grouping and len(grouping.shared) < len(shared) + CROSSED_LEVELS):
            return None
        if (starts := self._starts(structure, shared, False)) is None:
            return None
        return coupled(self.job, shared, structure.hubs(), starts, in_basis=crossed)
