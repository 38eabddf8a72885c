"""The marginal density of the globals, with every group's map solved afresh at each point.

It is the variational bound at the solution, plus what one more step promises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.maps.continuous import reference_log_prob, standard_normal
from otstan.maps.groups import Grouping, Shapes
from otstan.targets.density import Density, Derived
from otstan.trust.quadrature import natural_step

# A gradient of the marginal needs a solution this close, in nats. For a value it is enough that
# the last step promised less than the second number in all, and the third in any one group.
TIGHT_GAIN, LOOSE_GAIN, GROUP_GAIN = 1e-3, 1.0, 0.05
TIGHT_ITERATIONS, LOOSE_ITERATIONS = 14, 10
# Beyond this gain, rounding spoils even the exact step of a Gaussian.
EXACT_GAIN = 1e5
# A step that lowers the bound by more than this many nats is cut to this share.
SLACK, RETREAT, STALLED = 0.1, 0.3, 0.6
# A start at which the density fails is tried again this many times, with narrower groups.
NARROWINGS, NARROWING = 2, 30.0
BATCH_ELEMENTS, SAMPLED_POINTS = 2**19, 16


@dataclass(frozen=True)
class Solved:
    shared: Tensor
    shapes: Shapes
    values: Tensor
    gradients: Tensor
    misfits: Tensor
    """The KL divergence of the first guess from the solution. Infinite if there is none."""

    def __getitem__(self, rows: Tensor) -> Solved:
        fields = self.shared, self.shapes, self.values, self.gradients, self.misfits
        return Solved(*(field[rows] for field in fields))  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: list[Solved]) -> Solved:
        columns = zip(*((p.shared, p.values, p.gradients, p.misfits) for p in parts), strict=True)
        shared, *others = map(torch.cat, columns)
        return cls(shared, Shapes.combine([part.shapes for part in parts], torch.cat), *others)


class Marginal(Derived):
    """The density of the globals alone. `guess` gives the shapes to start from."""

    def __init__(
        self,
        whole: Density,
        grouping: Grouping,
        guess: Callable[[Tensor], Shapes],
        generator: torch.Generator,
    ) -> None:
        super().__init__(whole)
        self.grouping, self.guess, self.generator = grouping, guess, generator
        self.dim = len(grouping.shared)
        self.floor = -math.inf
        """A point that will not reach this value is given up."""
        self.keep: Callable[[Solved], None] = lambda solved: None
        """It is shown each batch's solutions."""
        self._patience, self._until, self._failures = math.inf, math.inf, 0
        self._fixed_signs = self._signs(1)

    @contextmanager
    def bounded(
        self, *, failures: float = math.inf, evaluations: float = math.inf
    ) -> Iterator[None]:
        """Inside, the density fails at no cost once it is `spent`, which ends any ascent."""
        self._patience, self._until = failures, self.whole.evaluations + evaluations
        self._failures = 0
        try:
            yield
        finally:
            self._patience = self._until = math.inf

    @property
    def spent(self) -> bool:
        """Whether too many batches in a row found no solution, or too many evaluations went."""
        return self._failures >= self._patience or self.whole.evaluations >= self._until

    def _signs(self, count: int) -> Tensor:
        """Loose groups disturb each other's readings. Random directions make that average out."""
        members = self.grouping.members
        if not self.grouping.loose:
            return torch.ones(count, 1, 1, dtype=torch.float64, device=members.device)
        bits = torch.randint(2, (count, *members.shape), generator=self.generator)
        return (2.0 * bits - 1).to(members.device, torch.float64)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        if self.spent:
            return points.new_full((len(points),), -math.inf), 0 * points if gradient else None
        solved = self.solve(points, tight=gradient)
        self._failures = 0 if solved.misfits.isfinite().any() else self._failures + 1
        return solved.values, solved.gradients if gradient else None

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        local = points.new_zeros(len(points), *self.grouping.members.shape)
        return self.whole.outputs(self.grouping.join(points, local), seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)[:, self.grouping.shared.cpu()]

    def sampled(self, shared: Tensor, count: int = SAMPLED_POINTS) -> Tensor:
        """Log weights of random locals, (count, n).

        Their mean is the bound, which no ascent can learn to flatter as it can a quadrature. Their
        variance is the divergence that the best local map would leave.
        """
        shapes, members = self.solve(shared).shapes, self.grouping.members
        rows = torch.arange(len(shared), device=shared.device).repeat(count)
        x = standard_normal(len(rows), members.numel(), self.generator).to(shared)
        x = x.view(-1, *members.shape)
        local, log_dets = shapes[rows].forward(x)
        terms = (log_dets - reference_log_prob(x[..., None])) * self.grouping.real
        values = self.whole.hastily(self.grouping.place(shared[rows], local)) + terms.sum((1, 2))
        return (values.view(count, -1) + self.grouping.log_det(shared)).nan_to_num(-math.inf)

    def solve(self, shared: Tensor, *, tight: bool = False) -> Solved:
        members = self.grouping.members
        size = max(
            1,
            BATCH_ELEMENTS
            // (members.numel() * (1 + 4 * members.shape[1] + 2 * self.grouping.bridge)),
        )
        solved = Solved.join([self._solve(part, tight) for part in shared.split(size)])
        self.keep(solved[solved.misfits.isfinite()])
        return solved

    def _solve(self, shared: Tensor, tight: bool) -> Solved:
        count = len(shared)
        trial = self.guess(shared)
        trial, best = (Shapes.combine([trial], torch.cat) for _ in range(2))
        signs = self._fixed_signs.expand(count, -1, -1) if tight else self._signs(count)
        bounds, values, first = shared.new_full((3, count), -math.inf)
        gradients, settled = torch.zeros_like(shared), shared.new_zeros(count, dtype=torch.bool)
        gains = torch.full_like(bounds, math.inf)
        live = torch.arange(count, device=shared.device)
        for iteration in range(TIGHT_ITERATIONS if tight else LOOSE_ITERATIONS):
            now = trial[live]
            step = natural_step(self.whole, self.grouping, shared[live], now, signs[live])
            first = first if iteration else step.bound
            gain, better = step.gains.sum(1), step.bound > bounds[live] - SLACK
            stalled = better & (gain > STALLED * gains[live])
            near = (gain < LOOSE_GAIN) & (step.gains.amax(1) < GROUP_GAIN)
            if tight:
                near = (gain < TIGHT_GAIN) | (near & stalled & (gain < SLACK))
            near = near | (step.exact & (gain < (0 if tight else EXACT_GAIN)))
            gains[live] = gain.where(better, gains[live])
            done, rows = better & near, live[better]
            bounds[rows], gradients[rows] = step.bound[better], step.gradients[better]
            values[rows] = (step.bound + gain.where(near, 0.0))[better]
            settled[live[done]] = True
            best[rows], trial[rows] = now[better], step.shapes[better]
            if (stalled := stalled & (gain < LOOSE_GAIN)).any():
                # Near the solution, steps that do not shrink are swinging across it.
                back = live[stalled]
                trial[back] = Shapes.combine([best[back], trial[back]], partial(_between, 0.5))
            unseen = bounds[live].isinf()
            if not better.all():
                back = live[~better]
                trial[back] = Shapes.combine([best[back], trial[back]], partial(_between, RETREAT))
                back = live[unseen]
                best[back] = trial[back] = replace(best[back], factor=NARROWING * best.factor[back])
            hopeless = better & (step.bound + 2 * gain < self.floor)
            live = live[~(done | hopeless | (unseen & (iteration >= NARROWINGS)))]
            if not len(live):
                break
        misfits = (values - first).clamp(0, 1e300).where(settled, math.inf)
        return Solved(shared, trial, values, gradients, misfits)


def _between(share: float, ends: list[Tensor], axis: int) -> Tensor:
    return ends[0].lerp(ends[1].nan_to_num(0, 0, 0), share)
