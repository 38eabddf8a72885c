"""The marginal density of the globals, with every group's map solved afresh at each point.

All groups move at once, so a few gradients give a quadrature of each one. From it comes a
natural-gradient step for the group's mean, factor and curves: Newton's step for the Gaussian part,
and for the rest the projection of the score that the map leaves unexplained. The marginal
is the variational bound at the solution, plus what one more step promises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from otstan.maps.continuous import reference_log_prob, standard_normal
from otstan.maps.curves import RESOLUTIONS, tabulated
from otstan.maps.groups import Grouping, Shapes, solve_upper, times
from otstan.targets.density import Density, Derived

# A gradient of the marginal needs a solution this close, in nats. For a value it is enough that
# the last step promised less than the second number in all, and the third in any one group.
TIGHT_GAIN, LOOSE_GAIN, GROUP_GAIN = 1e-3, 1.0, 0.05
TIGHT_ITERATIONS, LOOSE_ITERATIONS = 14, 10
# Beyond this gain, rounding spoils even the exact step of a Gaussian.
EXACT_GAIN, ROUNDING = 1e5, 1e-7
# Where a group is not concave, or hardly, a step may divide its precision by no more than this.
FLATTEST = 0.15
LARGEST_BEND, WEIGHT_RANGE, CURVE_DAMPING = 0.7, 16.0, 3e-4
FINE_NODES, FINE_SPACING = 7, 0.6
# A step that lowers the bound by more than this many nats is cut to this share.
SLACK, RETREAT, STALLED = 0.1, 0.3, 0.6
# A start at which the density fails is tried again this many times, with narrower groups.
NARROWINGS, NARROWING = 2, 30.0
# A scale this small against its mean is lost in rounding.
RESOLUTION, STEEPEST = 1e-11, 1e60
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


@dataclass(frozen=True)
class _Rule:
    """Nodes along one axis, the middle one at zero, and the matrices that go with them."""

    nodes: Tensor
    masses: Tensor
    second: Tensor
    """From values at the nodes to their coefficient of x² - 1."""
    table: Tensor | None = None
    natural: Tensor | None = None
    """From the gradient in a curve's offset and log weights to a step beyond the Gaussian one."""


@cache
def _roughness(weights: int) -> Tensor:
    """A faint penalty. Weights that alternate hardly change a curve, and would drift without it."""
    differences = torch.eye(weights, dtype=torch.float64).diff(n=2, dim=0)
    return CURVE_DAMPING * differences.mT @ differences


@cache
def _rule(weights: int, device: torch.device) -> _Rule:
    if not weights:
        rows = [[-1, 0, 1], [0.5, 0, 0.5], [0.5, -1, 0.5]]
        return _Rule(*torch.tensor(rows, dtype=torch.float64, device=device))
    if weights == min(RESOLUTIONS):
        nodes, masses = (torch.tensor(item, device=device) for item in hermegauss(weights + 1))
    else:
        # A sharp feature needs close nodes, and the trapezoid rule wastes none far out.
        nodes = FINE_SPACING * torch.arange(-FINE_NODES, FINE_NODES + 1, device=device).double()
        masses = (-nodes.square() / 2).exp()
    masses, table = masses / masses.sum(), tabulated(weights, nodes)
    # How the gradient answers a change in a straight curve, if the density is normal.
    values, (slopes, seconds) = pad(table[0], (1, 0), value=1), pad(table[1:], (1, 0))
    metric = (values.mT * masses) @ (values + nodes[:, None] * slopes - seconds)
    gaussian = torch.block_diag(masses.new_ones(1, 1), masses.new_ones(weights, 1))
    natural = torch.linalg.inv(metric + pad(_roughness(weights).to(metric), (1, 0, 1, 0)))
    natural -= gaussian @ torch.linalg.inv(gaussian.mT @ metric @ gaussian) @ gaussian.mT
    return _Rule(nodes, masses, masses * (nodes.square() - 1) / 2, table, natural)


@dataclass(frozen=True)
class _Step:
    bound: Tensor
    gradients: Tensor
    shapes: Shapes
    gains: Tensor
    """(n, groups)."""
    exact: Tensor
    """Whether every group is Gaussian, so that the step lands on the solution."""


def _mix(matrix: Tensor, stack: Tensor) -> Tensor:
    """Combine the slices along the first axis."""
    return (matrix @ stack.flatten(1)).view(*matrix.shape[:-1], *stack.shape[1:])


def _concave(precision: Tensor, floor: Tensor) -> Tensor:
    """The upper Cholesky factor of each precision, raised where it falls below `floor`."""
    if precision.shape[-1] == 1:
        return precision.maximum(floor[..., None, None]).sqrt()
    unit = torch.eye(precision.shape[-1]).to(precision)
    low = torch.linalg.cholesky_ex(precision - floor[..., None, None] * unit).info > 0
    if low.any():
        values, vectors = torch.linalg.eigh(precision[low])
        precision[low] = (vectors * values.maximum(floor[low][:, None])[:, None]) @ vectors.mT
    return torch.linalg.cholesky_ex(precision).L.mT


def _inverse(factor: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return 1 / factor
    unit = torch.eye(factor.shape[-1]).to(factor)
    return torch.linalg.solve_triangular(factor, unit, upper=True)


def _step(
    density: Density, grouping: Grouping, shared: Tensor, now: Shapes, signs: Tensor
) -> _Step:
    rule, (count, groups, size) = _rule(now.resolution, shared.device), now.mean.shape
    middle = len(rule.nodes) // 2
    outer = [index for index in range(len(rule.nodes)) if index != middle]
    nodes, masses = rule.nodes.view(-1, 1, 1, 1), rule.masses[outer]
    curve, slope, second = (
        (nodes, 0 * nodes + 1, 0 * nodes)
        if rule.table is None or now.weights is None
        else _mix(rule.table, now.weights)
    )
    spread = _inverse(now.factor) * signs[..., None, :]
    # Each axis of each group is visited at the outer nodes: (nodes, axes, n, groups, size).
    moved = now.mean + (spread * curve[outer][..., None, :]).movedim(-1, 1)
    local = torch.cat([now.mean[None], moved.flatten(0, 1)])
    points = grouping.place(shared.repeat(len(local), 1), local.flatten(0, 1))
    values, gradients = density.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    by_shared, by_local = grouping.pull(points, gradients)
    by_local = by_local.view_as(local)
    by_local = by_local.where(grouping.real, -local) if grouping.padded else by_local

    def expected(rows: Tensor) -> Tensor:
        return rows[0] + _mix(masses.repeat_interleave(size), rows[1:] - rows[0])

    entropy = (
        _mix(rule.masses, slope.log() - reference_log_prob(nodes[..., None])) - now.diagonal.log()
    )
    bound = expected(values.view(-1, count)) + (entropy * grouping.real).sum((1, 2))

    scores = times(spread.mT, by_local) if size == 1 else _pulled(spread, by_local)
    changes = (scores[1:] - scores[0]).view(len(outer), size, count, groups, size)
    own = changes.diagonal(dim1=1, dim2=4)
    own = torch.cat([own[:middle], 0 * own[:1], own[middle:]]) + scores[0]
    residuals = own + (second / slope + nodes) / slope
    pull, bend = _mix(rule.masses, residuals), _mix(rule.second, residuals)
    diagonal = 1 - _mix(rule.masses, residuals * curve)
    precision = diagonal[..., None]
    if size > 1:
        across = 1 - torch.eye(size).to(pull)
        pull = pull + (_mix(masses, changes).movedim(0, -1) * across).sum(-1)
        precision = -_mix(masses * rule.nodes[outer], changes).movedim(0, -1) * across
        precision = (precision + precision.mT) / 2 + diagonal.diag_embed()
    sound = bound.isfinite() & (
        pull.abs().amax((1, 2)) + precision.abs().amax((1, 2, 3)) < STEEPEST
    )
    sound &= (now.diagonal * now.mean.abs() < 1 / RESOLUTION).all(2).all(1)
    straight = (bend.abs() <= ROUNDING * (diagonal + pull.abs())).all(2) & (diagonal > 0).all(2)
    floor = diagonal.amin(2).mul(ROUNDING**2).where(straight, FLATTEST).nan_to_num(1, 1, 1)
    root = _concave(precision.where(sound[:, None, None, None], 0.0), floor)
    half = times(_inverse(root).mT, pull)
    move = solve_upper(root, half)
    logs = root.diagonal(dim1=-2, dim2=-1).log()
    gains = (half.square() + root.square().sum(-1) - 1 - 2 * logs).sum(2) / 2
    # This shortening is exact where the curvature grows exponentially along the step.
    stiffening = (-2 * bend * move / root.square().sum(-2)).amax(2, keepdim=True).clamp(min=1e-9)
    move = move * (stiffening.log1p() / stiffening)
    factor = root * now.factor if size == 1 else root @ now.factor
    after = Shapes(now.mean + times(spread, move), factor)
    if now.weights is not None:
        after, more = _reshaped(rule, after, now.weights, residuals / diagonal.clamp(min=1))
        gains = gains + more
    exact = straight.all(1) & (not grouping.loose)
    bound = (bound + grouping.log_det(shared)).where(sound, -math.inf)
    return _Step(bound, expected(by_shared.view(-1, *shared.shape)), after, gains, exact)


def _pulled(spread: Tensor, gradients: Tensor) -> Tensor:
    return (gradients.movedim(0, 2) @ spread).movedim(2, 0).contiguous()


def _reshaped(
    rule: _Rule, shapes: Shapes, weights: Tensor, residuals: Tensor
) -> tuple[Shapes, Tensor]:
    """The step for the curves, and its gain. Each keeps a mean slope of one."""
    assert rule.table is not None and rule.natural is not None
    by_weights = weights * _mix(rule.table[0].mT * rule.masses, residuals)
    by_weights = by_weights - _mix(_roughness(len(weights)).to(weights), weights.log())
    gradient = torch.cat([_mix(rule.masses[None], residuals), by_weights])
    step = _mix(rule.natural, gradient)
    gains = (step * gradient).sum(0).clamp(min=0)
    # A bent curve answers more strongly than a straight one, so its step is shortened to match.
    (value, rate), (slope, second) = (
        _mix(rule.table[:2], weights * step[1:]),
        _mix(rule.table[1:], weights),
    )
    value = (value + step[0]) / slope
    curvature = _mix(rule.masses, value.square() + ((rate - value * second) / slope).square())
    share = (gains / curvature).nan_to_num(1).clamp(max=1)
    step, gains = share * step, (share * gains).sum(2) / 2
    step = step / (step[1:].abs().amax(0) / LARGEST_BEND).clamp(min=1)
    weights = (weights * step[1:].exp()).clamp(1 / WEIGHT_RANGE, WEIGHT_RANGE)
    unit = _mix(rule.masses @ rule.table[1], weights)
    mean = shapes.mean + solve_upper(shapes.factor, step[0])
    return Shapes(mean, shapes.factor / unit[..., None], weights / unit), gains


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
        self._fixed_signs = self._signs(1)

    def _signs(self, count: int) -> Tensor:
        """Loose groups disturb each other's readings. Random directions make that average out."""
        members = self.grouping.members
        if not self.grouping.loose:
            return torch.ones(count, 1, 1, dtype=torch.float64, device=members.device)
        bits = torch.randint(2, (count, *members.shape), generator=self.generator)
        return (2.0 * bits - 1).to(members.device, torch.float64)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        solved = self.solve(points, tight=gradient)
        return solved.values, solved.gradients if gradient else None

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        local = points.new_zeros(len(points), *self.grouping.members.shape)
        return self.whole.outputs(self.grouping.join(points, local), seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)[:, self.grouping.shared.cpu()]

    def sampled(self, shared: Tensor) -> Tensor:
        """The bound from random locals. Unlike a quadrature, no ascent can learn to flatter it."""
        shapes, members = self.solve(shared).shapes, self.grouping.members
        rows = torch.arange(len(shared), device=shared.device).repeat(SAMPLED_POINTS)
        x = standard_normal(len(rows), members.numel(), self.generator).to(shared)
        x = x.view(-1, *members.shape)
        local, log_dets = shapes[rows].forward(x)
        terms = (log_dets - reference_log_prob(x[..., None])) * self.grouping.real
        values = self.whole.hastily(self.grouping.place(shared[rows], local)) + terms.sum((1, 2))
        bounds = values.view(SAMPLED_POINTS, -1).mean(0) + self.grouping.log_det(shared)
        return bounds.nan_to_num(-math.inf)

    def solve(self, shared: Tensor, *, tight: bool = False) -> Solved:
        members = self.grouping.members
        size = max(1, BATCH_ELEMENTS // (members.numel() * (1 + 4 * members.shape[1])))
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
            step = _step(self.whole, self.grouping, shared[live], now, signs[live])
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
