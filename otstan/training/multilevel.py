"""From a density to a conditional map, if it has the structure for one."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.conditional import ConditionalMap
from otstan.training.conditional import Fitted, fit_conditional
from otstan.training.design import Design, Summit, summit
from otstan.training.frames import coupled
from otstan.training.search import box_starts
from otstan.training.start import Earlier
from otstan.training.structure import Structure

NEAR_RADIUS, STARTS, GIVEN_DRAWS = 0.1, 4, 4
# With more hubs than this, some are likely to be a crossed effect, with a neck of its own.
MANY_HUBS = 16


def conditional_maps(job: Job, draws: Tensor | None, *, eager: bool) -> Iterator[Fitted]:
    """A map for each reading of the structure, the likeliest first.

    With `eager`, any number of groups will do, and so will locals that are only Gaussian.
    """
    with job.stage("start"):
        given = _given(job, draws)
        structure = Structure.of(job, given[0] if len(given) else None)
        if structure is None:
            return
        near = box_starts(job, 1, (NEAR_RADIUS,))
        others = box_starts(job, STARTS // 2)
        starts = torch.cat([given, near, others, -others[:1]])
    designs = _designs(job, structure, starts, eager)
    while True:
        with job.stage("start"):
            found = next(designs, None)
        if found is None:
            return
        if fitted := fit_conditional(job, *found):
            yield fitted


def _given(job: Job, draws: Tensor | None) -> Tensor:
    density, earlier = job.density, job.options.warm_start
    given = [density.initial_point(values, job.seed())[None] for values in job.options.inits]
    if draws is not None:
        given.append(draws[torch.linspace(0, len(draws) - 1, GIVEN_DRAWS).long()])
    if isinstance(earlier, Earlier):
        given += [part.center[None] for part in earlier.metric.parts]
    return torch.cat([box_starts(job, 0), *(points.to(job.options.device) for points in given)])


def _designs(job: Job, structure: Structure, starts: Tensor, eager: bool) -> Iterator[tuple[Design, Summit]]:
    grouping = structure.independent(eager)

    def apart() -> Iterator[tuple[Design, Summit]]:
        if grouping is None:
            return
        design, earlier = Design(job, grouping, starts[0]), job.options.warm_start
        covariance = None
        if isinstance(earlier, Earlier) and isinstance(earlier.map, ConditionalMap):
            if earlier.map.local.grouping.members.equal(grouping.members):
                scale = earlier.map.shared.scale
                covariance = scale @ scale.mT if scale.ndim == 2 else None
        if found := summit(design.marginal, starts[:, grouping.shared], covariance):
            yield design, found

    def together() -> Iterator[tuple[Design, Summit]]:
        shared = structure.scales(eager)
        if shared is not None and (grouping is None or not shared.equal(grouping.shared)):
            if found := coupled(job, shared, structure.hubs(), starts):
                yield found

    crossed = grouping is not None and len(grouping.shared) > MANY_HUBS
    for reading in (together, apart) if crossed else (apart, together):
        yield from reading()
