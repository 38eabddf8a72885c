"""The model with all groups alike. It has the whole model's symmetries, in a few dimensions."""

from __future__ import annotations

from collections import Counter

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.mixture import totals
from otstan.multilevel.design import ARRIVED_NATS
from otstan.search.peaks import CHORD
from otstan.search.trades import LARGEST
from otstan.search.waves import PLAUSIBLE_NATS, box_starts
from otstan.targets.ascent import ascend
from otstan.targets.density import Density, Derived

PAIRS, ITERATIONS = 8, 120
SHUFFLED, FLIPPED_SHARE = 16, 0.2
VALLEY_NATS, MOST_KEPT = 0.5, 4


class Pooled(Derived):
    def __init__(self, whole: Density, shared: Tensor, groups: Tensor, offsets: Tensor) -> None:
        super().__init__(whole)
        names = [name for name, _ in whole.coordinates()]
        sizes, free = Counter(names), set(shared.tolist())
        places = {i: k for k, members in enumerate(groups.mT.tolist()) for i in members}
        kinds: dict[object, int] = {}
        owners = []
        for i, name in enumerate(names):
            alone = i in free or (i not in places and sizes[name] <= LARGEST)
            owners.append(kinds.setdefault(i if alone else (name, places.get(i)), len(kinds)))
        self.owners, self.dim = shared.new_tensor(owners), len(kinds)
        self.offsets = offsets - self.recalled(offsets[None])[0, self.owners]

    def placed(self, rows: Tensor) -> Tensor:
        return rows[:, self.owners] + self.offsets

    def recalled(self, points: Tensor) -> Tensor:
        return self._sums(points) / self.owners.bincount()

    def _sums(self, points: Tensor) -> Tensor:
        return totals(self.owners, points.mT, self.dim).mT.contiguous()

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        return values, None if gradients is None else self._sums(gradients)


def pooled_modes(job: Job, pooled: Pooled, home: Tensor) -> Tensor:
    home = pooled.recalled(home[None])
    inner = Job(pooled, job.options, job.generator, inner=True)
    dispersed = box_starts(inner, PAIRS + (job.options.search or 0))
    order = torch.arange(pooled.dim).repeat(SHUFFLED, 1)
    pairs = torch.rand(order.shape, generator=job.generator).argsort(1)[:, :2]
    order.scatter_(1, pairs, pairs.flip(1))
    flipped = torch.rand(order.shape, generator=job.generator) < FLIPPED_SHARE
    shuffled = home[0, order] * (1 - 2 * flipped.to(home))
    starts = torch.cat([home, dispersed, -dispersed, shuffled])
    runs = ascend(pooled, starts, ITERATIONS, tolerance=ARRIVED_NATS)
    left = runs.values.isfinite()
    kept = [0]
    shares = starts.new_tensor(CHORD)[:, None, None]
    while len(kept) <= MOST_KEPT:
        left[kept[-1]] = False
        if not left.any():
            break
        chords = runs.points[left].lerp(runs.points[kept[-1]], shares)
        lowest = pooled(chords.flatten(0, 1)).view(len(CHORD), -1).amin(0)
        left[left.clone()] = lowest < runs.values[left].minimum(runs.values[kept[-1]]) - VALLEY_NATS
        if not left.any():
            break
        kept.append(int(runs.values.where(left, -torch.inf).argmax()))
    return pooled.placed(runs.points[kept[1:]])
