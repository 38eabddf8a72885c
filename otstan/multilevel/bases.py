"""Directions in which coupled locals are nearly apart, whatever their scales.

With one scale, the locals' precision is A + φ B for a number φ, and one basis makes both matrices
diagonal. With more, no fixed basis does, and its least error grows without bound down a neck. So
each scale's members get a basis of their own, given the members of smaller factors, on which they
lean. Larger factors are integrated out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import standard_normal
from otstan.maps.groups import Grouping
from otstan.maps.leaning import Leaning
from otstan.potentials.quadratic import identity

STEP, MIXTURES = 1e-6, 3
FLATTEST, GROWTH_RIDGE = 1e-8, 1e-3
# Of the log of a precision. Less is the rounding of its differences.
LEAST_GROWTH, LARGEST_GROWTH = 1e-5, 10.0
# So far down a neck, the prior is all of a member's precision. The log of that precision grows by 2
# for each unit of a log sd and by 1 for a log variance, and for a member by at least this.
DEPTH, LEAST_RATE = 8.0, 0.7
PRIOR_SHARES = (1e-9, 0.999)
# A global gets a matrix of its own if its step turns the leaning by this divergence. That step is
# this far along the tanh, so the turning ends after two or three.
TURN_NATS, TURN_RATE = 0.15, 0.5


@dataclass(frozen=True)
class _Neck:
    axis: int
    rate: float
    """The slope of the members' log precision along that global."""
    point: Tensor
    members: Tensor
    """A flag for each local."""


def stretched(job: Job, grouping: Grouping, points: Tensor) -> Grouping:
    """With non-centred effects centred, from one point and one more along each global.

    The locals are put at zero, where no scale changes the likelihood's curvature.
    """
    shared, points = points[:, grouping.shared], points.index_fill(1, grouping.local, 0)
    steps = (shared[1:] - shared[0]).diagonal()[:, None]
    stretch = (-_growths(_precisions(job, grouping, points)) / steps).nan_to_num(0, 0, 0)
    # A centred prior's own cross terms grow too.
    centred = (_rates(job, grouping, points[0])[0] > LEAST_RATE).any(1, keepdim=True)
    stretch = stretch.clamp(min=-1).masked_fill(centred | (stretch > -LEAST_RATE / 2), 0)
    return grouping.replace(stretch=stretch * _detached(job, grouping, points[0], stretch != 0))


def _detached(job: Job, grouping: Grouping, point: Tensor, members: Tensor) -> Tensor:
    """For each global, whether its members lose their hold on all else as it falls.

    Those of a scale do. An autoregression's coefficient only changes some cross terms on the way.
    """
    units, moves = identity(point[grouping.shared]), point.new_zeros(len(members), len(point))
    noise = standard_normal(len(members), len(grouping.local), job.generator).to(point)
    moves[:, grouping.local] = members * noise
    steps = torch.cat([-DEPTH * units, -(DEPTH + 1) * units])
    points = point.expand(len(steps), -1).index_add(1, grouping.shared, steps)
    before, after = _slopes(job, torch.cat([points, points + moves.repeat(2, 1)])).chunk(2)
    deep, deeper = ((after - before) * (moves.repeat(2, 1) == 0)).norm(dim=1, keepdim=True).chunk(2)
    return deeper <= deep * math.exp(-LEAST_RATE / 2)


def framed(job: Job, grouping: Grouping, points: Tensor) -> Grouping:
    """A `stretched` grouping with the basis for such points."""
    assert grouping.stretch is not None
    precisions = _centred(grouping, points, _precisions(job, grouping, points))
    rates = _rates(job, grouping, points[0])
    rates[0] -= 2 * grouping.stretch
    by_blocks = _by_blocks(job, grouping, points, precisions, _necks(grouping, points[0], rates))
    return by_blocks or grouping.replace(frame=_basis(precisions, job.generator))


def _slopes(job: Job, points: Tensor) -> Tensor:
    """In haste, since an ODE may be stiff far along a global."""
    gradients = job.density.evaluate(points, gradient=True, hasty=True)[1]
    assert gradients is not None
    return gradients


def _precisions(job: Job, grouping: Grouping, points: Tensor) -> Tensor:
    local = grouping.local
    moves = points.new_zeros(len(local) + 1, points.shape[1])
    moves[1:, local] = STEP * identity(points[0, local])
    slopes = (_slopes(job, point + moves)[:, local] for point in points)
    precisions = torch.stack([(slope[0] - slope[1:]) / STEP for slope in slopes])
    return ((precisions + precisions.mT) / 2).nan_to_num(0, 0, 0).clamp(-1e100, 1e100)


def _centred(grouping: Grouping, points: Tensor, precisions: Tensor) -> Tensor:
    assert grouping.stretch is not None
    factors = (points[:, grouping.shared] @ grouping.stretch).exp()
    return precisions * factors[:, :, None] * factors[:, None]


def _growths(precisions: Tensor) -> Tensor:
    """For each later precision, the log factor for each local that best explains its cross terms.

    A non-centred effect's are proportional to its scale. Dividing that out centres the effect,
    after which the scale only adds to the diagonal.
    """
    first = precisions[0]
    widths = first.diagonal().abs().clamp(min=FLATTEST).sqrt()
    weights = (first / widths / widths[:, None]).square().clamp(max=1).fill_diagonal_(0)
    changes = (
        (precisions[1:] / first).log().nan_to_num(0, 0, 0).clamp(-LARGEST_GROWTH, LARGEST_GROWTH)
    )
    normal = weights + ((1 + GROWTH_RIDGE) * weights.sum(1) + FLATTEST).diag()
    # Between two factors alone, the cross terms cannot tell which of them grew. The diagonal can.
    grown = changes.diagonal(dim1=1, dim2=2).abs() > LEAST_GROWTH
    normal = normal.where(grown[:, :, None] & grown[:, None], identity(first))
    return torch.linalg.solve(normal, ((weights * changes).sum(2) * grown)[..., None])[..., 0]


def _basis(precisions: Tensor, generator: torch.Generator) -> Tensor:
    """Columns in which the first precision is the identity, and the others are nearly diagonal."""
    sizes, vectors = torch.linalg.eigh(precisions[0])
    root = vectors * sizes.abs().clamp(min=FLATTEST).rsqrt()
    others, best, least = root.mT @ precisions[1:] @ root, root, math.inf
    for _ in range(min(MIXTURES, len(others))):
        weights = standard_normal(1, len(others), generator).to(root)
        vectors = torch.linalg.eigh((weights @ others.flatten(1)).view_as(root)).eigenvectors
        # Rotation keeps the sum of all squares, so the diagonal's tells what is left off it.
        left = -float(((others @ vectors) * vectors).sum(1).square().sum())
        if left < least:
            best, least = root @ vectors, left
    return best


def _rates(job: Job, grouping: Grouping, point: Tensor) -> Tensor:
    """How fast each local's log precision grows far along each global: (down or up, globals, d)."""
    shared, local = grouping.shared, grouping.local
    units = identity(point[shared])
    steps = torch.cat([depth * way * units for depth in (DEPTH, DEPTH + 1) for way in (-1, 1)])
    points = point.expand(len(steps), -1).index_add(1, shared, steps)
    # Equal moves would cancel between a member and its own mean.
    move = standard_normal(1, len(local), job.generator).to(point)
    moved = points.index_add(1, local, STEP * (move + move.sign()).expand(len(points), -1))
    before, after = _slopes(job, torch.cat([points, moved]))[:, local].chunk(2)
    deep, deeper = (after - before).abs().log().chunk(2)
    return (deeper - deep).nan_to_num(0, 0, 0).view(2, len(shared), -1)


def _necks(grouping: Grouping, point: Tensor, rates: Tensor) -> list[_Neck]:
    """The globals that close on some locals, those with the fewest first.

    Only a precision does so upward. There a non-centred scale would show the likelihood's growth.
    """
    necks = []
    for axis, (down, up) in enumerate(rates.unbind(1)):
        way, own = (-1, down) if (down > LEAST_RATE).any() else (1, up)
        if (members := own > LEAST_RATE).any():
            deep = point.clone()
            deep[grouping.shared[axis]] += way * DEPTH
            necks.append(_Neck(axis, way * float(own[members].median()), deep, members))
    return sorted(necks, key=lambda neck: int(neck.members.sum()))


def _by_blocks(
    job: Job, grouping: Grouping, points: Tensor, precisions: Tensor, necks: list[_Neck]
) -> Grouping | None:
    """None unless there are two necks, and the density is concave here.

    A local belongs to the first neck that closes on it, and the last block has any others.
    """
    everyone = grouping.local >= 0
    owners = torch.stack([*(neck.members for neck in necks), everyone]).byte().argmax(0)
    order, (used, sizes) = owners.argsort(stable=True), owners.unique(return_counts=True)
    necks = [necks[index] for index in used.tolist() if index < len(necks)]
    if len(necks) < 2 or torch.linalg.cholesky_ex(precisions[0]).info:
        return None
    deep, near = torch.stack([neck.point for neck in necks]), len(points)
    rest = torch.cat([precisions, _centred(grouping, deep, _precisions(job, grouping, deep))])
    rest, edges = rest[:, order][:, :, order], sizes.cumsum(0).tolist()
    (bases, lasting), fading = torch.zeros_like(rest[:2]), torch.zeros_like(precisions)
    shared, logits = points[:, grouping.shared], points.new_zeros(near, len(order))
    # `rest` is what the blocks so far leave of the precision: at the points, and down each neck.
    for block, (start, stop) in reversed(list(enumerate(pairwise([0, *edges])))):
        rows, own, across = slice(start, stop), rest[:, start:, start:], rest[:, start:, :start]
        slopes = -torch.linalg.solve_ex(own, across).result
        if not (own.isfinite().all() and slopes.isfinite().all()):
            return None
        rest = rest[:, :start, :start] + across.mT @ slopes
        closed = near + block if block < len(necks) else 0
        bases[rows, rows] = basis = _basis(own[[0, closed]], job.generator)
        lasting[rows, :start] = slopes[closed]
        fading[:, rows, :start] = basis.mT @ own[0] @ (slopes[:near] - slopes[closed])
        if closed:
            axis, rate = necks[block].axis, necks[block].rate
            grown = ((own[closed] @ basis) * basis).sum(0)
            prior = ((grown - 1) / grown.new_tensor(abs(rate) * DEPTH).expm1()).clamp(*PRIOR_SHARES)
            logits[0, rows], logits[1 + axis, rows] = rate * shared[0, axis] - prior.logit(), -rate
    frame = torch.linalg.solve_triangular(identity(bases) - lasting, bases, upper=False)
    grouping = grouping.replace(frame=frame[order.argsort()])
    matrices, turns = _turned(shared, logits, fading @ frame)
    center = grouping.recall(points[:1])[1].flatten()
    return grouping.replace(leaning=Leaning(tuple(edges), matrices, center, logits, turns))


def _turned(shared: Tensor, logits: Tensor, leanings: Tensor) -> tuple[Tensor, Tensor]:
    """A `Leaning`'s matrices and turns, from the whole leaning at each of these globals."""
    gates = torch.addmm(logits[0], shared, logits[1:]).sigmoid()[..., None]
    matrices = leanings / gates
    changes = matrices[1:] - matrices[0]
    nats = (changes * gates.minimum(gates[0])[1:]).square().sum((1, 2)) / 2
    slopes = (TURN_RATE / (shared[1:] - shared[0]).diagonal()).diag()[:, nats > TURN_NATS]
    matrices = torch.cat([matrices[:1], changes[nats > TURN_NATS] / math.tanh(TURN_RATE)])
    return matrices, torch.cat([-shared[:1] @ slopes, slopes])
