"""Coupled locals: one group if they are few, and else directions in which they are nearly apart.

With one scale, the locals' precision is A + φ B for a number φ, and one basis makes both matrices
diagonal. With more scales, or a likelihood that is not normal, the best basis nearly does.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import standard_normal
from otstan.maps.groups import Grouping
from otstan.multilevel.design import Design, Summit, separate, summit
from otstan.multilevel.structure import LARGEST_GROUP
from otstan.potentials.quadratic import identity

# Beyond this many locals, a dense basis would cost more time than it saves.
LARGEST_FRAME = 1024
PASSES, PATIENCE, MIXTURES = 5, 3, 3
# The curvature is read this many sd from the mode along each global, and over this distance.
REACH, STEP = 2.0, 1e-6
FIRST_REACH = 0.3
FLATTEST, LARGEST_GROWTH, GROWTH_RIDGE = 1e-8, 10.0, 1e-3


def coupled(
    job: Job, scales: Tensor, hubs: Tensor, starts: Tensor, covariance: Tensor | None = None
) -> tuple[Design, Summit] | None:
    """A design and its mode, from some whole points.

    With the `covariance` of an earlier fit's globals, `scales` are those globals.
    """
    everything = torch.arange(job.density.dim, device=scales.device)
    framed = job.density.dim - len(scales) <= LARGEST_FRAME
    shared = scales if framed or covariance is not None else torch.cat([scales, hubs]).unique()
    local = everything[~torch.isin(everything, shared)]
    grouping = Grouping(shared, local[:, None], loose=True)
    if len(local) <= LARGEST_GROUP:
        grouping = Grouping(shared, local[None])
    elif framed:
        return _loose(job, grouping, starts[0], covariance)
    return separate(job, grouping, starts, covariance)


def _loose(
    job: Job, grouping: Grouping, point: Tensor, covariance: Tensor | None
) -> tuple[Design, Summit] | None:
    """Alternate between the basis and the mode, until the mode stays where the basis was made."""
    center, result = point[grouping.shared], None
    steps = (
        FIRST_REACH * identity(center)
        if covariance is None
        else REACH * covariance.diagonal().sqrt().diag()
    )
    points = point.repeat(len(center) + 1, 1)
    points[1:, grouping.shared] += steps
    for index in range(1, PASSES + 1):
        design = Design(job, _framed(job, grouping, points), points[0], 1.0)
        if not (found := summit(design.marginal, center[None], covariance, brief=True)):
            break
        gaussian, result = found.gaussian, (design, found)
        if index >= PATIENCE and not found.settled:
            break
        if found.settled and covariance is not None and gaussian.whiten(center[None]).norm() < 1:
            break
        center, covariance = gaussian.center, gaussian.scale @ gaussian.scale.mT
        steps = REACH * gaussian.widths().diag() if found.settled else steps
        solved = design.marginal.solve(center + torch.cat([0 * steps[:1], steps]))
        points = design.grouping.place(solved.shared, solved.shapes.mean)
    return result


def _framed(job: Job, grouping: Grouping, points: Tensor) -> Grouping:
    """From the curvature at one point, and at one more along each global."""
    local, shared = grouping.local, points[:, grouping.shared]
    moves = points.new_zeros(len(local) + 1, points.shape[1])
    moves[1:, local] = STEP * identity(points[0, local])
    slopes = (job.density.with_gradient(point + moves)[1][:, local] for point in points)
    precisions = torch.stack([(slope[0] - slope[1:]) / STEP for slope in slopes])
    precisions = ((precisions + precisions.mT) / 2).nan_to_num(0, 0, 0).clamp(-1e100, 1e100)
    stretch = -_growths(precisions) / (shared[1:] - shared[0]).diagonal()[:, None]
    stretch = stretch.nan_to_num(0, 0, 0).clamp(-1, 0)
    factors = (shared @ stretch).exp()
    frame = _basis(precisions * factors[:, :, None] * factors[:, None], job.generator)
    return grouping.replace(frame=frame, stretch=stretch)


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
    return torch.linalg.solve(normal, (weights * changes).sum(2).mT).mT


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
