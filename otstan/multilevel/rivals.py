"""Modes that the marginal does not lead to, such as switched labels or two rates that trade places.

Ascents on the marginal are too costly to be many, and each solves the groups from where they were
before. These move whole points instead, from dispersed starts.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.groups import Shapes, solve_upper, times
from otstan.maps.mixture import Mixture
from otstan.multilevel.design import ARRIVED_NATS, LEFT_SUMMIT, Design, Summit, summit
from otstan.multilevel.landmarks import ROUGH_SHARE, Landmarks
from otstan.multilevel.pooling import Pooled
from otstan.multilevel.scouts import RETURNED, TAILS_REACH, VALLEY_NATS, has_valley
from otstan.search.peaks import chord
from otstan.search.trades import traded
from otstan.search.waves import PLAUSIBLE_NATS, matters, usual_starts
from otstan.targets.ascent import ascend
from otstan.targets.density import Derived

# There are so many dispersed starts, each with its mirror image.
PAIRS, RADII, ITERATIONS = 5, (2.0, 0.5, 5.0), 120
# The first mode's widths cost another mode some nats for each local: often the first number,
# and the second if its own are three times narrower.
MISFIT_NATS = 0.5, 4.0
# So many of the highest ends are climbed from on a marginal of their own.
MOST_RIVALS = 3
# A rival costs the map, so it must hold this much of the mass or of a variance.
LEAST_SHARE = LARGEST_MISSED_SHARE / 2
# Two solutions for a group are the same one if they are within this many sd.
SAME_SOLUTION = 4.0


class Smeared(Derived):
    """The mean of the log density one sd to either side of the locals, in units of a mode's sd.

    The density itself rises without end down a centred scale's neck. This one has no neck, and
    peaks about where the marginal does.
    """

    def __init__(self, job: Job, design: Design, mode: TransportMap) -> None:
        super().__init__(job.density)
        self.grouping, self.mode = design.grouping, mode
        steps = torch.cat([0 * self.mode.scale[:1], self.mode.scale.mT])
        shapes = design.guess(mode.center + steps)
        self.mean, self.factor = shapes.mean[0], shapes.factor[:1]
        self.slopes = (shapes.mean[1:] - self.mean).flatten(1)
        signs = 2.0 * torch.randint(2, self.mean.shape, generator=job.generator) - 1
        self.spread = shapes[:1].forward(signs.to(self.mean)[None])[0] - self.mean

    def parts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The globals and the locals that these rows stand for."""
        shared, local = self.grouping.split(rows)
        return self.mode.unwhiten(shared), self._followed(shared) + solve_upper(self.factor, local)

    def recalled(self, points: Tensor) -> Tensor:
        shared, local = self.grouping.recall(points)
        shared = self.mode.whiten(shared)
        return self.grouping.join(shared, times(self.factor, local - self._followed(shared)))

    def _followed(self, shared: Tensor) -> Tensor:
        return self.mean + (shared @ self.slopes).view(-1, *self.mean.shape)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        grouping, (shared, local) = self.grouping, self.parts(points)
        sides = torch.cat([local + self.spread, local - self.spread])
        both = grouping.place(shared.repeat(2, 1), sides)
        values, gradients = self.whole.evaluate(both, gradient=gradient, hasty=True)
        values = values.view(2, -1).mean(0) + grouping.log_det(shared)
        if gradients is None:
            return values, None
        by_shared, by_local = (
            g.unflatten(0, (2, -1)).mean(0) for g in grouping.pull(both, gradients)
        )
        by_shared = by_shared @ self.mode.scale + by_local.flatten(1) @ self.slopes.mT
        return values, grouping.join(by_shared, solve_upper(self.factor, by_local, transposed=True))


def rivals(job: Job, design: Design, modes: Mixture, seen: list[Landmarks]) -> Tensor | None:
    """If the map's `modes` leave out one that may have mass, whole points in each.

    Those that could be weighed are added to `seen`.
    """
    grouping, main = design.grouping, modes.parts[int(modes.log_weights.argmax())]
    known = torch.stack([design.point(mode.center) for mode in modes.parts])
    gaussians, strays, parts = [main], [], design.parts[:]
    top = design.marginal(main.center[None])
    masses = top + main.scale_log_det()
    for end, high in _ends(job, Smeared(job, design, main), known):
        shared, local = grouping.recall(end[None])
        with design.exploring():
            ours = design.marginal.solve(shared, tight=True)
            reached = bool(ours.misfits.isfinite()) and _is_solution(ours.shapes, local)
            own = design if reached else Design(job, grouping, end)
            found = summit(own.marginal, shared, main.scale @ main.scale.mT, brief=True)
            if not (found and found.settled):
                if high and not (reached and _in_tail(design, modes, found, float(top))):
                    strays.append(end)
                continue
            mode, center = found.gaussian, found.gaussian.center[None]
            local = own.guess(center).mean
        if _is_among(modes, center) and _is_solution(design.guess(center), local):
            continue
        more = torch.cat([masses, found.value + mode.scale_log_det().view(1)])
        if matters([*gaussians, mode], more, LEAST_SHARE)[-1]:
            gaussians, masses = [*gaussians, mode], more
            strays.append(grouping.place(center, local)[0])
        elif grouping.loose and high and not reached:
            # The basis is the first mode's, and gives only a lower bound for another.
            strays.append(end)
    design.parts = parts
    if len(gaussians) > 1:
        weighed = Mixture(tuple(gaussians), masses.log_softmax(0))
        seen.append(Landmarks(grouping.shared, weighed, ROUGH_SHARE))
    return torch.cat([known, torch.stack(strays)]) if strays else None


def _is_among(modes: Mixture, shared: Tensor, reach: float = LEFT_SUMMIT) -> bool:
    return any(mode.whiten(shared).norm() < reach for mode in modes.parts)


def _in_tail(design: Design, modes: Mixture, found: Summit | None, top: float) -> bool:
    """Whether an ascent that found no peak ended in the tails' reach, or low on a mode's slope.

    On a log scale's straight slope, the solver's noise can outweigh the gain of a step.
    """
    if not found or _is_among(modes, found.runs.points, TAILS_REACH):
        return True
    (point,) = found.runs.points
    return any(
        found.value + mode.whiten(point[None]).norm().log() < top + math.log(LEAST_SHARE)
        and not has_valley(design, mode, point, found.value)
        for mode in modes.parts
    )


def _is_solution(shapes: Shapes, local: Tensor) -> bool:
    return bool(times(shapes.factor, local - shapes.mean).abs().max() < SAME_SOLUTION)


def _ends(job: Job, smeared: Smeared, known: Tensor) -> list[tuple[Tensor, bool]]:
    """Whole points that valleys part from the known modes, and whether each is nearly as high."""
    starts = smeared.recalled(torch.cat([known, _starts(job, smeared)]))
    runs = ascend(smeared, starts, ITERATIONS, tolerance=ARRIVED_NATS, limited=True)
    falls = runs.values[: len(known)].max() - runs.values - PLAUSIBLE_NATS
    high, possible = (falls < nats * len(smeared.grouping.local) for nats in MISFIT_NATS)
    kept = [*range(len(known))]

    def parted(first: int, second: int) -> bool:
        points, lower = runs.points[[first, second]], runs.values[[first, second]].min()
        if (points[0] - points[1]).abs().max() < RETURNED:
            return False
        return bool(smeared(chord(points[0], points[1])).min() < lower - VALLEY_NATS)

    for run in runs.values.argsort(descending=True).tolist():
        if len(kept) < len(known) + MOST_RIVALS and (possible if runs.arrived[run] else high)[run]:
            kept += [run] * all(parted(run, other) for other in kept)
    points = smeared.grouping.place(*smeared.parts(runs.points))
    return [(points[run], bool(high[run] & runs.arrived[run])) for run in kept[len(known) :]]


def _starts(job: Job, smeared: Smeared) -> Tensor:
    grouping, shared = smeared.grouping, smeared.mode.center[None]
    # Pooled ascents keep the gaps between the groups, which a factor's change of sign reverses.
    dispersed = usual_starts(job, PAIRS + (job.options.search or 0), RADII)
    # All groups begin alike. Otherwise each would take its own side, and hold no mass there.
    for members in grouping.separate.mT:
        members = members[members >= 0]
        dispersed[:, members] = dispersed[:, members[:1]]
    home = grouping.place(shared, smeared.mean[None])[0]
    drawn = grouping.place(shared, (smeared.mean + smeared.spread)[None])[0]
    pooled = Pooled(job, grouping, drawn).summits()
    return torch.cat([dispersed, pooled, traded(job.density, home, grouping.separate)])
