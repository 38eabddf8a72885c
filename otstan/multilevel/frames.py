"""Coupled locals: one group if they are few, and else a basis that is found with the mode."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.groups import Grouping
from otstan.multilevel.bases import framed, stretched
from otstan.multilevel.design import Design, Summit, separate, summit
from otstan.multilevel.structure import LARGEST_GROUP
from otstan.potentials.quadratic import identity

# Beyond this many locals, a dense basis would cost more time than it saves.
LARGEST_FRAME = 1024
PASSES, PATIENCE = 5, 3
# The curvature is read this many sd from the mode along each global, and at first this many units.
REACH, FIRST_REACH = 2.0, 0.3


def coupled(
    job: Job,
    scales: Tensor,
    hubs: Tensor,
    starts: Tensor,
    covariance: Tensor | None = None,
    *,
    in_basis: bool,
) -> tuple[Design, Summit] | None:
    """A design and its mode, from some whole points.

    With the `covariance` of an earlier fit's globals, `scales` are those globals. With
    `in_basis` even a few locals get one, where a step takes three gradients and not two for each.
    """
    everything = torch.arange(job.density.dim, device=scales.device)
    dense = job.density.dim - len(scales) <= LARGEST_FRAME
    shared = scales if dense or covariance is not None else torch.cat([scales, hubs]).unique()
    local = everything[~torch.isin(everything, shared)]
    grouping = Grouping(shared, local[:, None], loose=True)
    if len(local) <= LARGEST_GROUP and not in_basis:
        grouping = Grouping(shared, local[None])
    elif dense:
        return _loose(job, grouping, starts[0], covariance)
    return separate(job, grouping, starts, covariance)


def _loose(
    job: Job, grouping: Grouping, point: Tensor, covariance: Tensor | None
) -> tuple[Design, Summit] | None:
    """Alternate between the basis and the mode, until the mode stays where the basis was made."""
    center, result, sound = point[grouping.shared], None, covariance is not None
    steps = (
        FIRST_REACH * identity(center)
        if covariance is None
        else REACH * covariance.diagonal().sqrt().diag()
    )
    points = point.repeat(len(center) + 1, 1)
    points[1:, grouping.shared] += steps
    grouping = stretched(job, grouping, points)
    for index in range(1, PASSES + 1):
        design = Design(job, framed(job, grouping, points), points[0], 1.0)
        if not (found := summit(design.marginal, center[None], covariance, brief=True)):
            break
        gaussian = found.gaussian
        if found.settled or not (result and result[1].settled):
            result = design, found
        if index >= PATIENCE and not found.settled:
            break
        if found.settled and sound and gaussian.whiten(center[None]).norm() < 1:
            break
        center, covariance = gaussian.center, gaussian.scale @ gaussian.scale.mT
        if sound := found.settled:
            steps = REACH * gaussian.widths().diag()
        else:
            # In a poor basis the Gaussian wanders off, while the ascent comes near.
            center = found.runs.points[0]
        solved = design.marginal.solve(center + torch.cat([0 * steps[:1], steps]))
        points = design.grouping.place(solved.shared, solved.shapes.mean)
    return result
