"""The marginal density of the globals, with every group's map solved afresh at each point.

It is the variational bound at the solution, plus what one more step promises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.maps.continuous import reference_log_prob, standard_normal
from otstan.maps.groups import Grouping, Shapes
from otstan.multilevel.quadrature import natural_step
from otstan.targets.density import Density, Derived

# A gradient of the marginal needs a solution this close, in nats. For a value it is enough that
# the last step promised less than the second number in all, and the third in any one group.
TIGHT_GAIN, LOOSE_GAIN, GROUP_GAIN = 1e-3, 1.0, 0.05
TIGHT_ITERATIONS, LOOSE_ITERATIONS = 14, 10
# A local that is a little off pulls on the globals in inverse proportion to its sd. Where that is
# below 1 / STIFF, a gradient waits for a step that began near the solution.
STIFF = 1e3
# Beyond this gain, rounding spoils even the exact step of a Gaussian.
EXACT_GAIN = 1e5
# A step that lowers the bound by more than this many nats is cut to this share.
SLACK, RETREAT, STALLED = 0.1, 0.3, 0.6
# A start at which the density fails is tried again this many times, with narrower groups.
NARROWINGS, NARROWING = 2, 30.0
BATCH_ELEMENTS, SAMPLED_POINTS = 2**17, 16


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
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((p.shared, p.values, p.gradients, p.misfits) for p in parts), strict=True)
        shared, *others = map(torch.cat, columns)
        return cls(shared, Shapes.join([part.shapes for part in parts]), *others)


class Marginal(Derived):
    """The density of the globals alone. `guess` gives the shapes to start from."""

    dear = True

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
        self.fewest_steps = 0
        """Before a gradient. Without one, the groups ignore a nudge, and its curvature is wrong."""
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

    @contextmanager
    def solving(self, floor: float, fewest_steps: int = 0) -> Iterator[None]:
        """With these settings, which end with the block even if the budget does first."""
        before, self.floor, self.fewest_steps = (self.floor, self.fewest_steps), floor, fewest_steps
        try:
            yield
        finally:
            self.floor, self.fewest_steps = before

    @property
    def spent(self) -> bool:
        """Whether too many batches in a row found no solution, or too many evaluations went."""
        return self._failures >= self._patience or self.whole.evaluations >= self._until

    def _signs(self, count: int) -> Tensor | None:
        """Loose groups disturb each other's readings. Random directions make that average out."""
        members = self.grouping.members
        if not self.grouping.loose:
            return None
        bits = torch.randint(2, (count, *members.shape), generator=self.generator)
        return (2.0 * bits - 1).to(members.device, torch.float64)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        if self.spent:
            return points.new_full((len(points),), -math.inf), 0 * points if gradient else None
        solved = self.solve(points, tight=gradient)
        self._failures = 0 if solved.misfits.isfinite().any() else self._failures + 1
        return solved.values.clone(), solved.gradients.clone() if gradient else None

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
        nodes = 1 + 4 * members.shape[1] + 2 * self.grouping.bridge
        size = max(1, BATCH_ELEMENTS // (members.numel() * nodes))
        # Most of a small model's time is torch's dispatch, which is a third quicker in this mode.
        with torch.inference_mode():
            solved = Solved.join([self._solve(part, tight) for part in shared.split(size)])
            settled = solved.misfits.isfinite()
            self.keep(solved if settled.all() else solved[settled])
        return solved

    @np.errstate(all="ignore")
    def _solve(self, shared: Tensor, tight: bool) -> Solved:
        """Rows leave as they finish. As in an ascent, the bookkeeping is in numpy."""
        count, last = len(shared), (TIGHT_ITERATIONS if tight else LOOSE_ITERATIONS) - 1
        places, now = shared, self.guess(shared)
        signs = self._fixed_signs if tight else self._signs(count)
        best, slopes = now, torch.zeros_like(shared)
        live, finished = np.arange(count), []
        bounds, values, gains = np.full((3, count), [[-math.inf], [-math.inf], [math.inf]])
        settled = np.zeros(count, dtype=bool)

        def sent(array: NDArray[Any]) -> Tensor:
            return torch.from_numpy(array).to(shared.device)

        for iteration in range(last + 1):
            step = natural_step(self.whole, self.grouping, places, now, signs)
            figures = [step.bound, step.gains.sum(1), step.gains.amax(1), step.exact]
            figures.append(now.diagonal.amax((1, 2)))
            bound, gain, largest, exact, narrowest = torch.stack(figures).numpy(force=True)
            if not iteration:
                first = bound
            better = bound > bounds[live] - SLACK
            stalled = better & (gain > STALLED * gains[live])
            # Loose groups disturb each other, so a few of them never come to rest.
            near = (gain < LOOSE_GAIN) & ((largest < GROUP_GAIN) | (stalled & self.grouping.loose))
            if tight:
                near = (gain < TIGHT_GAIN) | (near & stalled & (gain < SLACK))
                near &= iteration >= self.fewest_steps
                near &= (narrowest < STIFF) | (gains[live] < SLACK)
            near |= (exact > 0) & (gain < (0 if tight else EXACT_GAIN))
            rows = live[better]
            bounds[rows], gains[rows], settled[rows] = bound[better], gain[better], near[better]
            values[rows] = np.where(near, bound + gain, bound)[better]
            unseen = np.isinf(bounds[live])
            if better.all():
                best, now, slopes = now, step.shapes, step.gradients
            else:
                kept = sent(better)
                best, now = now.mixed(best, _chosen, kept), step.shapes.mixed(now, _chosen, kept)
                slopes = step.gradients.where(kept[:, None], slopes)
            # Near the solution, steps that do not shrink are swinging across it.
            shares = np.where(better, np.where(stalled & (gain < LOOSE_GAIN), 0.5, 1), RETREAT)
            if unseen.any():
                narrowing = sent(np.where(unseen, NARROWING, 1)).view(-1, 1, 1, 1)
                best, shares[unseen] = replace(best, factor=narrowing * best.factor), 0
            if (shares < 1).any():
                now = best.mixed(now, _between, sent(shares))
            hopeless = bound + 2 * gain < self.floor
            done = (better & (near | hopeless)) | (unseen & (iteration >= NARROWINGS))
            if iteration == last or done.all():
                finished.append((live, now, slopes))
                break
            if done.any():
                gone, going = sent(np.flatnonzero(done)), sent(np.flatnonzero(~done))
                finished.append((live[done], now[gone], slopes[gone]))
                live, places, slopes = live[~done], places[going], slopes[going]
                best, now = best[going], now[going]
                signs = signs if signs is None or tight else signs[going]
        if len(finished) > 1:
            order, parts, gradients = zip(*finished, strict=True)
            back = sent(np.concatenate(order).argsort())
            now, slopes = Shapes.join(parts)[back], torch.cat(gradients)[back]
        misfits = np.where(settled, (values - first).clip(0, 1e300), math.inf)
        return Solved(shared.clone(), now, sent(values), slopes, sent(misfits))


def _chosen(first: Tensor, second: Tensor, rows: Tensor) -> Tensor:
    return first.where(rows, second)


def _between(start: Tensor, end: Tensor, shares: Tensor) -> Tensor:
    return start.lerp(end.nan_to_num(0, 0, 0), shares).where(shares < 1, end)
