"""Ascents in some coordinates, with the others held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.job import Job
from otstan.maps.matching import DENSE_LIMIT
from otstan.search.start import LARGE_ITERATIONS, large_start
from otstan.targets.ascent import ascend
from otstan.targets.density import Density

ARRIVED_NATS = 1e-3


class Given(Density):
    """The density of the other coordinates, with those in `held` where they are in `point`."""

    def __init__(self, job: Job, held: Tensor, point: Tensor) -> None:
        everything = torch.arange(len(point), device=point.device)
        self.whole, self.point, self.free = (
            job.density,
            point,
            everything[~torch.isin(everything, held)],
        )
        self.dim = len(self.free)
        self.job = Job(self, replace(job.options, inits=()), job.generator, inner=True)

    @property
    def allowance(self) -> float:
        return self.whole.allowance

    def placed(self, rows: Tensor) -> Tensor:
        return self.point.expand(len(rows), -1).index_copy(1, self.free, rows)

    def summit(self) -> Tensor:
        """The whole point at the end of an ascent."""
        start, large = self.point[None, self.free], self.dim > DENSE_LIMIT
        end = ascend(self, start, LARGE_ITERATIONS, None, ARRIVED_NATS, limited=large)
        return self.placed(end.points)[0]

    def modes(self) -> Tensor | None:
        """Whole points at the ends of dispersed ascents, if valleys lie between them."""
        ends = large_start(self.job, self.point[None, self.free], None).scattered
        return None if ends is None else self.placed(ends)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        return values, None if gradients is None else gradients[:, self.free]

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self.whole.outputs(self.placed(points), seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)[:, self.free.cpu()]
