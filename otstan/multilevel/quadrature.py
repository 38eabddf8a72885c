"""One step towards every group's map at once, for many values of the globals.

All groups move together, so a few gradients give a quadrature of each one. From it comes a
natural-gradient step: Newton's for the mean and the factor, and for the curves the projection of
the score that the map leaves unexplained.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.nn.functional import pad

from otstan.maps.continuous import reference_log_prob
from otstan.maps.curves import RESOLUTIONS, tabulated
from otstan.maps.groups import (
    SMALL_GROUP,
    Grouping,
    Shapes,
    shear_mask,
    sheared,
    solve_upper,
    summed,
    times,
)
from otstan.potentials.quadratic import identity
from otstan.targets.density import Density

# Where a group is not concave, or hardly, a step may divide its precision by no more than this.
FLATTEST = 0.15
# Down an exponential wall, a step is lengthened until the precision would lose this share.
LARGEST_FALL = 0.9
LARGEST_BEND, WEIGHT_RANGE, CURVE_DAMPING = 0.7, 16.0, 3e-4
FINE_NODES, FINE_SPACING = 7, 0.6
# A group is Gaussian if its score bends by less than this share of its size.
ROUNDING = 1e-7
# A scale this small against its mean is lost in rounding, and a larger score could overflow.
RESOLUTION, STEEPEST = 1e-11, 1e40


@dataclass(frozen=True)
class _Rule:
    """A quadrature along one axis, with its first node at zero."""

    nodes: Tensor
    masses: Tensor
    bends: Tensor
    """From values at the nodes to their coefficient of x² - 1."""
    table: Tensor | None = None
    natural: Tensor | None = None
    """From the gradient in a curve's offset and log weights to a step beyond the Gaussian one."""

    @cached_property
    def entropy(self) -> float:
        return -float(self.masses @ reference_log_prob(self.nodes[:, None]))


@cache
def _roughness(weights: int, device: torch.device) -> Tensor:
    """A faint penalty. Weights that alternate hardly change a curve, and would drift without it."""
    differences = torch.eye(weights, dtype=torch.float64, device=device).diff(n=2, dim=0)
    return CURVE_DAMPING * differences.mT @ differences


@cache
def _rule(weights: int, device: torch.device) -> _Rule:
    if not weights:
        rows = [[0, -1, 1], [0, 0.5, 0.5], [-1, 0.5, 0.5]]
        return _Rule(*torch.tensor(rows, dtype=torch.float64, device=device))
    if weights == min(RESOLUTIONS):
        nodes, masses = (torch.tensor(item, device=device) for item in hermegauss(weights + 1))
    else:
        # A sharp feature needs close nodes, and the trapezoid rule wastes none far out.
        nodes = FINE_SPACING * torch.arange(-FINE_NODES, FINE_NODES + 1, device=device).double()
        masses = (-nodes.square() / 2).exp()
    nodes, masses = (item.roll(-(len(item) // 2)) for item in (nodes, masses / masses.sum()))
    table = tabulated(weights, nodes)
    # How the gradient answers a change in a straight curve, if the density is normal.
    values, (slopes, seconds) = pad(table[0], (1, 0), value=1), pad(table[1:], (1, 0))
    metric = (values.mT * masses) @ (values + nodes[:, None] * slopes - seconds)
    gaussian = torch.block_diag(masses.new_ones(1, 1), masses.new_ones(weights, 1))
    natural = torch.linalg.inv(metric + pad(_roughness(weights, device), (1, 0, 1, 0)))
    natural -= gaussian @ torch.linalg.inv(gaussian.mT @ metric @ gaussian) @ gaussian.mT
    return _Rule(nodes, masses, masses * (nodes.square() - 1) / 2, table, natural)


@cache
def _stencil(weights: int, size: int, bridge: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where to read the density, (points, axes), and the matrix from readings to their moments.

    The points are the centre, the rule's other nodes on each of a group's axes, and ±1 on each of
    the bridge's. The moments are the mean, minus the slope along each axis, and the bend along it.
    """
    rule, line, dim = _rule(weights, device), _rule(0, device), size + bridge
    own, other = identity(rule.nodes, dim).split([size, bridge])
    parts = [(rule, own), (line, other)]
    points = torch.cat([(r.nodes[1:, None, None] * axes).flatten(0, 1) for r, axes in parts])
    masses = torch.cat([r.masses[1:].repeat_interleave(len(axes)) for r, axes in parts])
    bends = torch.cat([r.bends[1:].repeat_interleave(len(axes)) for r, axes in parts])
    moments = torch.cat([masses[None], -masses * points.mT, bends * (points.mT != 0)])
    if not weights and dim > 1:
        # The axes miss how one coordinate's spread stiffens another, and give the centre a negative
        # weight, which a widening step can exploit. These points lie on a sphere, and weigh alike.
        steps = torch.arange(dim, dtype=torch.float64, device=device)
        angles = 2 * math.pi * steps.outer(steps) / dim
        turned = points @ (angles.cos() + angles.sin())
        points, moments = turned, moments @ (points @ turned.mT + 1 / dim) / (2 * dim)
    moments = torch.cat([-moments.sum(1, keepdim=True), moments], dim=1)
    moments[0, 0] += 1
    return pad(points, (0, 0, 1, 0)), moments


@dataclass(frozen=True)
class Step:
    bound: Tensor
    gradients: Tensor
    shapes: Shapes
    gains: Tensor
    """(n, groups)."""
    exact: Tensor
    """Whether every group is Gaussian, so that the step lands on the solution."""


def _mix(matrix: Tensor, stack: Tensor) -> Tensor:
    """Combine the slices along the first axis."""
    return (matrix @ stack.flatten(1)).view(matrix.shape[:-1] + stack.shape[1:])


def _concave(precision: Tensor, floor: Tensor) -> Tensor:
    """The upper Cholesky factor of each precision, raised where it falls below `floor`."""
    if precision.shape[-1] == 1:
        return precision.maximum(floor[..., None, None]).sqrt_()
    low = (
        torch.linalg.cholesky_ex(precision - floor[..., None, None] * identity(precision)).info > 0
    )
    if low.any():
        usable = precision[low].nan_to_num_(0).clamp_(-(STEEPEST**2), STEEPEST**2)
        values, vectors = torch.linalg.eigh(usable)
        precision[low] = (vectors * values.maximum(floor[low][:, None])[:, None]) @ vectors.mT
    return torch.linalg.cholesky_ex(precision).L.mT


def _inverse(factor: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    if factor.shape[-1] > SMALL_GROUP:
        return torch.linalg.solve_triangular(factor, identity(factor), upper=True)
    return solve_upper(factor, identity(factor)[:, None, None]).movedim(0, -1)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


def natural_step(
    density: Density, grouping: Grouping, shared: Tensor, now: Shapes, signs: Tensor | None
) -> Step:
    """With `signs`, each local's axis may point either way."""
    (_, groups, size), bridge, weights = now.mean.shape, grouping.bridge, now.weights
    rule, dim, apart = _rule(now.resolution, shared.device), size + bridge, groups - bridge
    stencil, moments = _stencil(now.resolution, size, bridge, shared.device)
    spread = _inverse(now.factor)
    spread = spread if signs is None else spread * signs[..., None, :]
    if now.shear is not None:
        spread[:, apart:], lines = 0, _bridge_lines(now.shear, now.diagonal)
    # How the locals move along each axis: (axes, n, groups, size).
    axes = (torch.cat([spread, lines], dim=-1) if bridge else spread).movedim(-1, 0)
    logs = now.diagonal.log().neg_()
    if rule.table is None or weights is None:
        local = _mix(stencil, axes).add_(now.mean)
    else:
        curve, slope, second = _mix(rule.table, weights)
        logs += _mix(rule.masses, slope.log())
        local = _along_curves(now.mean, axes, curve, stencil)
    points = grouping.place(shared.expand(len(local), -1, -1).flatten(0, 1), local.flatten(0, 1))
    with torch.inference_mode(False), torch.no_grad():
        values, gradients = density.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    by_shared, by_local = grouping.pull(points, gradients)
    logs = (logs * grouping.real if grouping.padded else logs).sum((1, 2))
    bound = logs.addmv_(values.view(len(local), -1).mT, moments[0])
    bound += grouping.log_det(shared) + rule.entropy * len(grouping.local)

    by_local = by_local.view_as(local)
    read = _mix(moments, by_local)
    scores = _pulled(spread, read[: 1 + dim + size])
    pull, precision = scores[0], scores[1 : 1 + size].movedim(0, -1)
    bend = scores[1 + dim :].diagonal(dim1=0, dim2=3)
    diagonal, free = precision.diagonal(dim1=2, dim2=3), grouping.free
    if weights is not None:
        # What the map leaves of each score. Padding and the bridge have no step of this kind.
        left = rule.nodes.view(-1, 1, 1, 1).addcdiv(second, slope).div_(slope)
        left = left if free is None else left.mul_(free)
        pull, bend = pull + _mix(rule.masses, left), bend + _mix(rule.bends, left)
        residuals = left.add_(_own_scores(spread, by_local, len(left)))
        diagonal.copy_(1 - _mix(rule.masses, residuals * curve))
    elif free is not None:
        diagonal.masked_fill_(~free, 1)
    precision = precision if size == 1 else precision.lerp(precision.mT, 0.5)
    sound = bound.isfinite() & (scores.abs().amax((0, 2, 3)) < STEEPEST)
    sound &= (now.diagonal * now.mean).abs_().amax((1, 2)) < 1 / RESOLUTION
    root, straight = _root(precision, pull, bend)
    inverse = _inverse(root)
    half = times(inverse.mT, pull)
    squares = summed(root.square(), -2)
    gains, rates = _gains(root, squares, half), _rates(bend, squares, straight)
    if bridge:
        links = _product(inverse.mT, scores[1 + size : 1 + dim].movedim(0, -1))
        step = _bridge_step(read.movedim(0, 1).flatten(2) @ lines.flatten(1, 2), links, half)
        half, mean = half - sheared(links, step.move), now.mean + sheared(lines, step.move)
        lines = (lines - _product(_product(spread, inverse), links)).flatten(1, 2)
        shear, factor = (lines @ step.inverse_root).view_as(links), _product(root, now.factor)
        factor[:, apart:, 0, 0] = shear[:, apart:, 0].diagonal(dim1=1, dim2=2).reciprocal()
        gains[:, apart:], straight[:, apart:] = step.gain / bridge, step.straight
        mean += times(spread, _scaled(times(inverse, half), rates, 0))
        after = Shapes(mean, factor, None, shear.mul_(shear_mask(grouping)))
    else:
        move = times(inverse, half)
        # Loose groups blur each other's bends, which may then only make a step more careful.
        if grouping.loose:
            move = _scaled(move, rates, 0)
        else:
            move, root = _third_order(move, root, squares, rates)
        after = Shapes(now.mean + times(spread, move), _product(root, now.factor))
    if weights is not None:
        after, more = _reshaped(rule, after, weights, residuals.div_(diagonal.clamp(min=1)))
        gains += more
    exact = straight.all(1) & (not grouping.loose)
    gradients = moments[0] @ by_shared.view(len(local), -1)
    return Step(bound.where(sound, -math.inf), gradients.view_as(shared), after, gains, exact)


def _along_curves(mean: Tensor, axes: Tensor, curve: Tensor, stencil: Tensor) -> Tensor:
    """The locals at the stencil's points, where a group's own nodes are moved to `curve`."""
    if len(axes) == 1:
        return mean.addcmul(axes, curve)
    size = mean.shape[-1]
    own = (axes[:size] * curve[1:].movedim(-1, 1)[..., None]).flatten(0, 1)
    others = _mix(stencil[1 + len(own) :], axes)
    return torch.cat([torch.zeros_like(own[:1]), own, others]).add_(mean)


def _own_scores(spread: Tensor, by_local: Tensor, nodes: int) -> Tensor:
    """Each local's score at each node of its own axis."""
    size = spread.shape[-1]
    scores = _pulled(spread, by_local[: 1 + (nodes - 1) * size])
    if size == 1:
        return scores
    return torch.cat([scores[:1], scores[1:].unflatten(0, (-1, size)).diagonal(dim1=1, dim2=4)])


def _root(precision: Tensor, pull: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of Newton's step for each group, and whether the group is Gaussian."""
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    least = diagonal.amin(2)
    straight = (bend.abs() <= pull.abs().add_(diagonal).mul_(ROUNDING)).all(2) & (least > 0)
    floor = least.mul_(ROUNDING**2).masked_fill_(~straight, FLATTEST).clamp_(max=STEEPEST)
    return _concave(precision, floor), straight


def _gains(root: Tensor, squares: Tensor, half: Tensor) -> Tensor:
    """The KL divergence of each group's map from the Gaussian that its step aims at."""
    logs = root.diagonal(dim1=-2, dim2=-1).log().add_(0.5)
    return summed(squares.addcmul(half, half).mul_(0.5).sub_(logs))


def _rates(bend: Tensor, squares: Tensor, straight: Tensor) -> Tensor:
    """How fast the curvature changes. Over a move of 10^5 sd, even a rounding error would tell."""
    return (bend / squares).masked_fill_(straight[..., None], 0)


def _scaled(move: Tensor, rates: Tensor, fall: float) -> Tensor:
    """Newton's step, made exact where the curvature changes exponentially along it.

    It is taken to lose no more than the share `fall`.
    """
    growth = (rates * move).amin(2, keepdim=True).mul_(-2).clamp_(min=-fall)
    return move * growth.log1p().div_(growth).nan_to_num_(1)


def _third_order(
    move: Tensor, root: Tensor, squares: Tensor, rates: Tensor
) -> tuple[Tensor, Tensor]:
    """Where the score bends, a new width moves the mean, and a new mean changes the precision."""
    move = move.addcmul(rates, squares.reciprocal().sub_(1).clamp_(max=1))
    move = _scaled(move, rates, LARGEST_FALL)
    changes = (rates * move).neg_().exp_().clamp_(min=math.sqrt(1 - LARGEST_FALL))
    return move, root * changes[..., None, :]


def _bridge_lines(shear: Tensor, diagonal: Tensor) -> Tensor:
    """How all the locals move with each x of the bridge."""
    lines, rows = shear.clone(), slice(-shear.shape[-1], None)
    lines[:, rows, 0] += diagonal[:, rows, 0].reciprocal().diag_embed()
    return lines


@dataclass(frozen=True)
class _Bridge:
    inverse_root: Tensor
    move: Tensor
    gain: Tensor
    straight: Tensor


def _bridge_step(moments: Tensor, links: Tensor, half: Tensor) -> _Bridge:
    """Newton's step for the bridge with the groups following, by the Schur complement."""
    size, links = links.shape[2], links.flatten(1, 2)
    slopes, bends = (part[:, size:] for part in moments[:, 1:].chunk(2, dim=1))
    precision = slopes.lerp(slopes.mT, 0.5).baddbmm_(links.mT, links, alpha=-1)[:, None]
    pull = moments[:, :1] - half.flatten(1)[:, None] @ links
    bend = bends.diagonal(dim1=1, dim2=2)[:, None]
    root, straight = _root(precision, pull, bend)
    inverse = _inverse(root)
    own = times(inverse.mT, pull)
    squares = summed(root.square(), -2)
    gain = _gains(root, squares, own) + links.square().sum((1, 2))[:, None] / 2
    move = _scaled(times(inverse, own), _rates(bend, squares, straight), 0)
    return _Bridge(inverse[:, 0], move[:, 0], gain, straight)


def _pulled(spread: Tensor, gradients: Tensor) -> Tensor:
    if spread.shape[-1] == 1:
        return gradients * spread[..., 0]
    return (gradients.movedim(0, 2) @ spread).movedim(2, 0)


def _reshaped(
    rule: _Rule, shapes: Shapes, weights: Tensor, residuals: Tensor
) -> tuple[Shapes, Tensor]:
    """The step for the curves, and its gain. Each keeps a mean slope of one."""
    assert rule.table is not None and rule.natural is not None
    by_weights = weights * _mix(rule.table[0].mT * rule.masses, residuals)
    by_weights = by_weights - _mix(_roughness(len(weights), weights.device), weights.log())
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
    return Shapes(mean, shapes.factor / unit[..., None], weights / unit, shapes.shear), gains
