"""The groups' solutions so far, and the search for the globals' mode that makes the first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.conditional import LocalMap
from otstan.maps.continuous import TransportMap
from otstan.maps.groups import Grouping, Shapes
from otstan.maps.matching import triangular
from otstan.multilevel.marginal import Marginal, Solved
from otstan.potentials.quadratic import identity
from otstan.search.gaussian import factor_of
from otstan.targets.ascent import Ascent, ascend

START_RADII, FIRST_SCALE = (0.1, 2.0), 0.2
ITERATIONS, ITERATIONS_PER_GLOBAL, ARRIVED_NATS = 40, 3, 0.01
STRIDE, RESTARTS, RESTART_SCALE, AGREED_NATS, LOST_NATS = 1.5, 8, 0.5, 0.2, 30.0
# A pass may widen the Gaussian threefold, narrow it a hundredfold, and move it this many sd.
PASSES, PRECISION_RANGE, LONGEST_MOVE = 8, (1 / 9, 1e4), 1.5
SETTLED_PRECISION, SETTLED_MOVE, UNDAMPED_PASSES = 2.5, 0.6, 4
NARROWINGS, LEFT_SUMMIT = (1.0, 3e-2, 1e-3), 3.0
MOST_POINTS, PATIENCE = 2048, 6


class Design:
    """It remembers what its marginal solves, and guesses the next solution from that."""

    def __init__(self, job: Job, grouping: Grouping, point: Tensor, scale: float = FIRST_SCALE):
        mean = grouping.recall(point[None])[1]
        shear = mean.new_zeros(*mean.shape, grouping.bridge) if grouping.bridge else None
        self.first = Shapes(mean, torch.full_like(mean, 1 / scale).diag_embed(), None, shear)
        self.parts: list[Solved] = []
        self.leads: list[Tensor] = []
        """Whole points that belong to modes which the map does not cover."""
        self.map: LocalMap | None = None
        self.resolution = 0
        """The number of weights in each curve."""
        self.marginal = Marginal(job.density, grouping, self.guess, job.generator)
        self.marginal.keep = self._keep

    @property
    def grouping(self) -> Grouping:
        return self.marginal.grouping

    def _keep(self, solved: Solved) -> None:
        if len(solved.values):
            self.parts.append(solved)
        while sum(len(part.values) for part in self.parts[1:]) > MOST_POINTS:
            del self.parts[0]

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """Far from its points the map may be no start at all, so each solution starts the next."""
        held, self.map = self.map, None
        try:
            with self.marginal.solving(-math.inf):
                yield
        finally:
            self.map = held

    def guess(self, shared: Tensor) -> Shapes:
        if self.map is not None:
            shapes = self.map.shapes(shared)
        elif self.parts:
            places = [(p.shapes, row) for p in self.parts for row in range(len(p.values))]
            nearest = torch.cdist(shared, torch.cat([p.shared for p in self.parts])).argmin(1)
            rows = (places[index] for index in nearest.tolist())
            shapes = Shapes.join([self._bent(own[i : i + 1]) for own, i in rows])
        else:
            shapes = Shapes.join([self.first] * len(shared))
        return self._bent(shapes)

    def _bent(self, shapes: Shapes) -> Shapes:
        if shapes.resolution == self.resolution:
            return shapes
        ones = shapes.mean.new_ones(self.resolution, *shapes.mean.shape)
        return replace(shapes, weights=ones if self.resolution else None)

    def point(self, shared: Tensor) -> Tensor:
        """The centre of the locals given one value of the globals, as a whole point."""
        return self.grouping.place(shared[None], self.guess(shared[None]).mean)[0]


@dataclass(frozen=True)
class Summit:
    gaussian: TransportMap
    value: float
    settled: bool
    runs: Ascent


def climb(
    marginal: Marginal,
    starts: Tensor,
    covariance: Tensor | None,
    iterations: int,
    nats: float = ARRIVED_NATS,
) -> Ascent:
    return ascend(marginal, starts, iterations, covariance, nats, stride=STRIDE, noise=nats)


def _ascents(marginal: Marginal, starts: Tensor, covariance: Tensor | None, brief: bool) -> Ascent:
    """BFGS, begun afresh while that gains anything.

    A log scale has a wall on one side and a straight slope on the other. A run that has met the
    wall takes tiny steps for long after, and seems to have arrived.
    """
    iterations = ITERATIONS + ITERATIONS_PER_GLOBAL * marginal.dim
    if brief:
        return climb(marginal, starts, covariance, iterations // 3)
    runs = climb(marginal, starts, covariance, iterations)
    rows = runs.values.isfinite().nonzero()[:, 0]
    for _ in range(RESTARTS):
        # Runs that agree confirm each other.
        gaps = (runs.values[rows, None] - runs.values).abs() < AGREED_NATS
        alone = (gaps.sum(1) == 1) & (runs.values[rows] > runs.values.max() - LOST_NATS)
        if not len(rows := rows[alone]):
            break
        floor = RESTART_SCALE**2 * identity(starts[0])
        again = climb(marginal, runs.points[rows], runs.covariances[rows] + floor, iterations)
        gained = again.values > runs.values[rows] + AGREED_NATS
        runs.points[rows], runs.values[rows] = again.points, again.values
        runs.covariances[rows[gained]] = again.covariances[gained]
        rows = rows[gained]
    return runs


def summit(
    marginal: Marginal, starts: Tensor, covariance: Tensor | None = None, *, brief: bool = False
) -> Summit | None:
    """The highest of the ascents, and its Gaussian."""
    with marginal.bounded(failures=math.inf if brief else PATIENCE):
        runs = _ascents(marginal, starts, covariance, brief)
        if marginal.spent:
            return None
    disputed = runs.values.max() - runs.values.min() > AGREED_NATS
    best = int((marginal.sampled(runs.points).mean(0) if disputed else runs.values).argmax())
    if not runs.values[best].isfinite():
        return None
    gaussian, settled = around_summit(marginal, runs.points[best], runs.covariances[best])
    return Summit(gaussian, float(runs.values[best]), settled, runs)


def separate(
    job: Job, grouping: Grouping, starts: Tensor, covariance: Tensor | None = None
) -> tuple[Design, Summit] | None:
    """A design with these groups and its mode, from some whole points."""
    design = Design(job, grouping, starts[0])
    found = summit(design.marginal, starts[:, grouping.shared], covariance)
    return (design, found) if found else None


def around_summit(
    marginal: Marginal, point: Tensor, covariance: Tensor
) -> tuple[TransportMap, bool]:
    """`balanced`, from the end of an ascent. Its guess of the widths may step over a narrow mode.

    So a Gaussian that has left the summit gives way to any that stays there from a narrower start.
    """
    first = None
    for share in NARROWINGS:
        found = balanced(marginal, TransportMap.gaussian(point, share * factor_of(covariance)))
        first = first or found
        if found[0].whiten(point[None]).norm() < LEFT_SUMMIT and (found[1] or found is first):
            return found
    assert first is not None
    return first


def balanced(marginal: Marginal, gaussian: TransportMap) -> tuple[TransportMap, bool]:
    """The Gaussian that matches the gradients one sd around it, and whether that settled.

    Wide differences are steadier than Laplace's under the inner solver's tolerance, and they
    suit a skewed density better.
    """
    center, factor, settled, growth = gaussian.center, gaussian.scale, False, 0.0
    for index in range(PASSES):
        solved = marginal.solve(center + torch.cat([factor.mT, -factor.mT]), tight=True)
        values, gradients = solved.values, solved.gradients
        ahead, behind = (gradients @ factor).chunk(2)
        if not (values.isfinite().all() and gradients.square().sum().isfinite()):
            factor = factor / 10
            continue
        if solved.misfits.isinf().all():
            break
        change = behind - ahead
        sizes, vectors = torch.linalg.eigh((change + change.mT) / 4)
        root = vectors * sizes.clamp(*PRECISION_RANGE).rsqrt()
        move = (ahead + behind).mean(0) / 2 @ root
        # Between a flat top and steep sides, whole steps go to and fro for ever.
        before, growth = growth, -float(sizes.clamp(*PRECISION_RANGE).log().sum())
        share = 0.5 if index >= UNDAMPED_PASSES and before * growth < 0 else 1.0
        center = center + factor @ root @ move * min(
            share, LONGEST_MOVE / float(move.norm() + 1e-300)
        )
        factor = triangular(factor @ (vectors * sizes.clamp(*PRECISION_RANGE) ** (-share / 2)))
        steady = sizes[0] * SETTLED_PRECISION > 1 and sizes[-1] < SETTLED_PRECISION
        if settled := bool(steady and move.norm() < SETTLED_MOVE):
            break
    return TransportMap.gaussian(center, factor), settled
