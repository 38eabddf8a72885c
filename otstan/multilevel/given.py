"""Ascents in some coordinates, with the others held or following in a straight line."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.multilevel.marginal import Marginal
from otstan.search.large import LARGE_ITERATIONS, find_summits
from otstan.search.peaks import Peak
from otstan.search.waves import search_modes
from otstan.targets.ascent import ascend
from otstan.targets.density import Derived

ARRIVED_NATS = 1e-3
MOST_PEAKS = 12


class Given(Derived):
    """The density of the other coordinates, with those in `held` where they are in `point`."""

    def __init__(self, job: Job, held: Tensor, point: Tensor) -> None:
        super().__init__(job.density)
        everything = torch.arange(len(point), device=point.device)
        self.point, self.free = point, everything[~torch.isin(everything, held)]
        self.dim = len(self.free)
        self.job = Job(self, replace(job.options, inits=()), job.generator, inner=True)

    def placed(self, rows: Tensor) -> Tensor:
        return self.point.expand(len(rows), -1).index_copy(1, self.free, rows)

    def summit(self) -> Tensor:
        """The whole point at the end of an ascent."""
        start, large = self.point[None, self.free], self.dim > DENSE_LIMIT
        end = ascend(self, start, LARGE_ITERATIONS, None, ARRIVED_NATS, limited=large)
        return self.placed(end.points)[0]

    def modes(self) -> Tensor | None:
        """Whole points at the ends of dispersed ascents, if valleys lie between them."""
        ends = find_summits(self.job, self.point[None, self.free]).scattered
        return None if ends is None else self.placed(ends)

    def peaks(self, covariance: Tensor | None = None) -> list[Peak]:
        """By the whole search: the point's own peak, then the heaviest others, however light."""
        job = replace(self.job, inner=False)
        search = search_modes(job, self.point[None, self.free], covariance, math.inf)
        if not search.finished:
            raise BudgetExhausted
        others = sorted(search.peaks[1:] + search.shoulders, key=lambda peak: -peak.log_mass)
        return search.peaks[:1] + others[:MOST_PEAKS]

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        return values, None if gradients is None else gradients[:, self.free]

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self.whole.outputs(self.placed(points), seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)[:, self.free.cpu()]


class Followed(Given):
    """The density of the globals, with the locals on the tangent to their centres at one mode.

    It is far cheaper than the marginal, and unlike a local map it adds no kinks of its own. A tilt
    stands for the locals' volume, without which the peak would slide down a scale's neck.
    """

    dear = True

    def __init__(self, job: Job, marginal: Marginal, mode: TransportMap) -> None:
        grouping, steps = marginal.grouping, mode.widths().diag()
        shared = mode.center + torch.cat([0 * steps[:1], steps, -steps])
        points = grouping.place(shared, marginal.solve(shared).shapes.mean)
        super().__init__(job, grouping.local, points[0])
        ahead, behind = points[1:].chunk(2)
        self.slopes = (ahead - behind) / (2 * mode.widths()[:, None])
        self.tilt = self.slopes @ job.density.with_gradient(points[:1])[1][0]

    def placed(self, rows: Tensor) -> Tensor:
        moved = self.point + (rows - self.point[self.free]) @ self.slopes
        return moved.index_copy(1, self.free, rows)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        values = values - (points - self.point[self.free]) @ self.tilt
        return values, None if gradients is None else gradients @ self.slopes.mT - self.tilt
