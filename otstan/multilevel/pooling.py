"""The model with all groups moving together, which has its symmetries in a few dimensions.

From a dispersed start, an ascent on every local rarely arrives: each group takes its own side, or
a scale closes its neck. One on this density arrives in a few dozen steps.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.groups import Grouping
from otstan.maps.mixture import totals
from otstan.multilevel.design import ARRIVED_NATS, LEFT_SUMMIT
from otstan.multilevel.scouts import VALLEY_NATS
from otstan.multilevel.structure import FEWEST_GROUPS, MOST_GLOBALS
from otstan.search.peaks import chord
from otstan.search.waves import (
    FRESH_ITERATIONS,
    PLAUSIBLE_NATS,
    fresh_starts,
    strayed,
    usual_starts,
)
from otstan.targets.ascent import ascend
from otstan.targets.density import Derived

PAIRS, MOST_ENDS = 6, 6


class Pooled(Derived):
    """A variable's elements move as one if they have the same place in their groups.

    So do those of a large variable that is neither global nor in groups. They keep the gaps that
    they have in `point`, and so a centred scale has no neck.
    """

    def __init__(self, job: Job, grouping: Grouping | None, point: Tensor) -> None:
        super().__init__(job.density)
        names = [name for name, _ in job.density.coordinates()]
        sizes, free = Counter(names), set(grouping.shared.tolist() if grouping else ())
        groups = grouping.separate.tolist() if grouping else []
        places = {i: place for members in groups for place, i in enumerate(members)}
        numbers: dict[object, int] = {}
        owners = []
        for i, name in enumerate(names):
            alone = i in free or (i not in places and sizes[name] < FEWEST_GROUPS)
            owners.append(numbers.setdefault(i if alone else (name, places.get(i)), len(numbers)))
        self.owners, self.dim = torch.tensor(owners, device=point.device), len(numbers)
        self.home = self._sums(point[None]) / self.owners.bincount()
        self.gaps = point - self.home[0, self.owners]
        self.job = replace(job, density=self)

    def placed(self, rows: Tensor) -> Tensor:
        return rows[:, self.owners] + self.gaps

    def summits(self, nats: float = math.inf) -> Tensor:
        """Whole points that valleys part, within `nats` of the highest, which comes first."""
        starts = usual_starts(self.job, PAIRS + (self.job.options.search or 0))
        points, values = self._climbed(torch.cat([self.home, starts]))
        if strayed(values):
            more = self._climbed(fresh_starts(self.job, points[values.argmax()]))
            points, values = map(torch.cat, zip((points, values), more, strict=True))
        left = values.argsort(descending=True, stable=True)
        left = left[values[left] > values.max() - nats]
        kept, left = left[:1], left[1:]
        while len(left) and len(kept) < MOST_ENDS:
            heights = self(chord(points[left], points[kept[-1]]).flatten(0, 1))
            left = left[heights.view(-1, len(left)).amin(0) < values[left] - VALLEY_NATS]
            kept, left = torch.cat([kept, left[:1]]), left[1:]
        return self.placed(points[kept])

    def _climbed(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """A run that has stalled in a curved valley goes on when it is begun afresh."""
        limited = self.dim > MOST_GLOBALS
        climb = partial(ascend, self, tolerance=ARRIVED_NATS, limited=limited)
        runs = climb(starts, FRESH_ITERATIONS)
        if (low := runs.values.isfinite() & (runs.values < runs.values.max() - VALLEY_NATS)).any():
            again = climb(runs.points[low], FRESH_ITERATIONS)
            runs.points[low], runs.values[low] = again.points, again.values
        return runs.points, runs.values

    def _sums(self, points: Tensor) -> Tensor:
        return totals(self.owners, points.mT, self.dim).mT.contiguous()

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        return values, None if gradients is None else self._sums(gradients)


def unserved(job: Job, modes: list[TransportMap], ends: Tensor) -> list[Tensor]:
    """If one of these pooled summits leads high, and to none of the modes: points in all of them.

    Pooling blurs the heights, so each climbs again with the first mode's scales and gaps.
    """
    main = modes[0]
    starts = ends + main.center - ends[(ends - main.center).norm(dim=1).argmin()]
    runs = ascend(job.density, starts, FRESH_ITERATIONS, main.scale @ main.scale.mT, hasty=True)
    high = runs.values > job.density(main.center[None]) - PLAUSIBLE_NATS
    distances = torch.stack([mode.whiten(runs.points).norm(dim=1) for mode in modes]).amin(0)
    lacking = (high & (distances > LEFT_SUMMIT)).any()
    return [*(mode.center[None] for mode in modes), ends[high]] if lacking else []
