"""One step towards every group's map at once, for many values of the globals.

All groups move together, so a few gradients give a quadrature of each one. From it comes a
natural-gradient step: Newton's for the mean and the factor, and for the curves the projection of
the score that the map leaves unexplained.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.nn.functional import pad

from otstan.maps.continuous import reference_log_prob
from otstan.maps.curves import RESOLUTIONS, tabulated
from otstan.maps.groups import Grouping, Shapes, shear_mask, sheared, solve_upper, times
from otstan.targets.density import Density

# Where a group is not concave, or hardly, a step may divide its precision by no more than this.
FLATTEST = 0.15
LARGEST_BEND, WEIGHT_RANGE, CURVE_DAMPING = 0.7, 16.0, 3e-4
FINE_NODES, FINE_SPACING = 7, 0.6
# A group is Gaussian if its score bends by less than this share of its size.
ROUNDING = 1e-7
# A scale this small against its mean is lost in rounding, and a larger score could overflow.
RESOLUTION, STEEPEST = 1e-11, 1e40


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


@cache
def _turns(size: int, bridge: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """From the nodes on the axes to nodes at which all coordinates move, and from readings back.

    The axes miss how one coordinate's spread stiffens another, and give the centre a negative
    weight, which a widening step can exploit. These nodes lie on a sphere, with equal weights.
    """
    dim = size + bridge
    own, other = torch.eye(dim, dtype=torch.float64, device=device).split([size, bridge])
    axes = torch.cat([-own, own, other, -other])
    steps = torch.arange(dim, dtype=torch.float64, device=device)
    angles = 2 * math.pi * steps.outer(steps) / dim
    nodes = axes @ (angles.cos() + angles.sin())
    there, back = nodes @ axes.mT / 2, (axes @ nodes.mT + 1 / dim) / (2 * dim)
    return pad(there, (1, 0, 1, 0)), pad(back, (1, 0, 1, 0))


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


def natural_step(
    density: Density, grouping: Grouping, shared: Tensor, now: Shapes, signs: Tensor
) -> Step:
    rule, (count, groups, size) = _rule(now.resolution, shared.device), now.mean.shape
    middle, apart = len(rule.nodes) // 2, groups - grouping.bridge
    outer = [index for index in range(len(rule.nodes)) if index != middle]
    nodes, masses = rule.nodes.view(-1, 1, 1, 1), rule.masses[outer]
    curve, slope, second = nodes, 0 * nodes + 1, 0 * nodes
    if rule.table is not None and now.weights is not None:
        curve, slope, second = _mix(rule.table, now.weights)
    spread = _inverse(now.factor) * signs[..., None, :]
    spread[:, apart:] = 0
    # Each axis of each group is visited at the outer nodes: (nodes, axes, n, groups, size).
    moves = [0 * now.mean[None], (spread * curve[outer][..., None, :]).movedim(-1, 1).flatten(0, 1)]
    shares, own_nodes = masses.repeat_interleave(size), 1 + len(outer) * size
    if now.shear is not None:
        lines = _bridge_lines(now.shear, now.diagonal)
        moves += [lines.movedim(-1, 0), -lines.movedim(-1, 0)]
        shares = pad(shares, (0, 2 * grouping.bridge), value=0.5)
    local, turned = torch.cat(moves), not now.resolution and size + grouping.bridge > 1
    if turned:
        there, back = _turns(size, grouping.bridge, shared.device)
        local = _mix(there, local)
    points = grouping.place(shared.repeat(len(local), 1), (now.mean + local).flatten(0, 1))
    values, gradients = density.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    pulled = (values, *grouping.pull(points, gradients))
    values, by_shared, by_local = (rows.unflatten(0, (-1, count)) for rows in pulled)
    if turned:
        values, by_shared, by_local = (
            rows[0] + _mix(back, rows - rows[0]) for rows in (values, by_shared, by_local)
        )

    def expected(rows: Tensor) -> Tensor:
        return rows[0] + _mix(shares, rows[1:] - rows[0])

    logs = (
        _mix(rule.masses, slope.log() - reference_log_prob(nodes[..., None])) - now.diagonal.log()
    )
    bound = expected(values.view(-1, count)) + (logs * grouping.real).sum((1, 2))

    scores = times(spread.mT, by_local) if size == 1 else _pulled(spread, by_local)
    changes = (scores[1:own_nodes] - scores[0]).view(len(outer), size, count, groups, size)
    own = changes.diagonal(dim1=1, dim2=4)
    own = torch.cat([own[:middle], 0 * own[:1], own[middle:]]) + scores[0]
    # What the map leaves of each score. Padding and the bridge have no step of this kind.
    residuals = (own + (second / slope + nodes) / slope) * grouping.real
    residuals[:, :, apart:] = 0
    pull, bend = _mix(rule.masses, residuals), _mix(rule.second, residuals)
    diagonal = 1 - _mix(rule.masses, residuals * curve)
    precision = diagonal[..., None]
    if size > 1:
        across = 1 - torch.eye(size).to(pull)
        pull = pull + (_mix(masses, changes).movedim(0, -1) * across).sum(-1)
        precision = -_mix(masses * rule.nodes[outer], changes).movedim(0, -1) * across
        precision = (precision + precision.mT) / 2 + diagonal.diag_embed()
    sound = bound.isfinite() & (scores.abs().amax((0, 2, 3)) < STEEPEST)
    sound &= (now.diagonal * now.mean.abs() < 1 / RESOLUTION).all(2).all(1)
    root, straight = _root(precision, pull, bend, sound)
    if now.shear is None:
        half = times(_inverse(root).mT, pull)
        move = solve_upper(root, half)
        after, gains = Shapes(now.mean, now.factor), _gains(root, half)
    else:
        ahead, behind = scores[own_nodes:].movedim(0, -1).chunk(2, -1)
        half = times(
            _inverse(root).mT, pull + ((ahead + behind) / 2 - scores[0, ..., None]).sum(-1)
        )
        links = _inverse(root).mT @ (behind - ahead) / 2
        by_bridge = (by_local.movedim(0, 1).flatten(2) @ lines.flatten(1, 2)).movedim(1, 0)
        bridge = _bridge_step(by_bridge, expected(by_bridge), links, half, sound)
        move = solve_upper(root, half - sheared(links, bridge.move))
        mean = now.mean + sheared(lines, bridge.move)
        lines = (lines - spread @ _inverse(root) @ links) @ _inverse(bridge.root)[:, None]
        after, gains = (
            Shapes(mean, now.factor.clone(), None, lines * shear_mask(grouping)),
            _gains(root, half),
        )
        after.factor[:, apart:, 0, 0] = 1 / lines[:, apart:, 0].diagonal(dim1=1, dim2=2)
        gains[:, apart:], straight[:, apart:] = bridge.gain / grouping.bridge, bridge.straight
    mean = after.mean + times(spread, _shortened(move, bend, root))
    after = replace(
        after, mean=mean, factor=root * after.factor if size == 1 else root @ after.factor
    )
    if now.weights is not None:
        after, more = _reshaped(rule, after, now.weights, residuals / diagonal.clamp(min=1))
        gains = gains + more
    exact = straight.all(1) & (not grouping.loose)
    bound = (bound + grouping.log_det(shared)).where(sound, -math.inf)
    return Step(bound, expected(by_shared.view(-1, *shared.shape)), after, gains, exact)


def _root(precision: Tensor, pull: Tensor, bend: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of Newton's step for each group, and whether the group is Gaussian."""
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    straight = (bend.abs() <= ROUNDING * (diagonal + pull.abs())).all(2) & (diagonal > 0).all(2)
    floor = diagonal.amin(2).mul(ROUNDING**2).where(straight, FLATTEST).nan_to_num(1, 1, 1)
    usable = sound[:, None, None, None] & (precision.abs() < STEEPEST**2)
    return _concave(precision.where(usable, 0.0), floor), straight


def _gains(root: Tensor, half: Tensor) -> Tensor:
    """The KL divergence of each group's map from the Gaussian that its step aims at."""
    logs = root.diagonal(dim1=-2, dim2=-1).log()
    return (half.square() + root.square().sum(-1) - 1 - 2 * logs).sum(2) / 2


def _shortened(move: Tensor, bend: Tensor, root: Tensor) -> Tensor:
    """Newton's step, made exact where the curvature grows exponentially along it."""
    growth = (-2 * bend * move / root.square().sum(-2)).amax(2, keepdim=True).clamp(min=1e-9)
    return move * (growth.log1p() / growth)


def _bridge_lines(shear: Tensor, diagonal: Tensor) -> Tensor:
    """How all the locals move with each x of the bridge."""
    lines, rows = shear.clone(), slice(-shear.shape[-1], None)
    lines[:, rows, 0] += diagonal[:, rows, 0].reciprocal().diag_embed()
    return lines


@dataclass(frozen=True)
class _Bridge:
    root: Tensor
    move: Tensor
    gain: Tensor
    straight: Tensor


def _bridge_step(
    scores: Tensor, pull: Tensor, links: Tensor, half: Tensor, sound: Tensor
) -> _Bridge:
    """Newton's step for the bridge with the groups following, by the Schur complement."""
    ahead, behind = scores[-2 * pull.shape[1] :].movedim(0, -1).chunk(2, -1)
    links, change = links.flatten(1, 2), (behind - ahead) / 2
    precision = ((change + change.mT) / 2 - links.mT @ links)[:, None]
    pull = (pull - times(links.mT, half.flatten(1)))[:, None]
    bend = (((ahead + behind) / 2).diagonal(dim1=1, dim2=2) - scores[0])[:, None]
    root, straight = _root(precision, pull, bend, sound)
    own = times(_inverse(root).mT, pull)
    gain = _gains(root, own) + links.square().sum((1, 2))[:, None] / 2
    return _Bridge(root[:, 0], _shortened(solve_upper(root, own), bend, root)[:, 0], gain, straight)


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
    return Shapes(mean, shapes.factor / unit[..., None], weights / unit, shapes.shear), gains
