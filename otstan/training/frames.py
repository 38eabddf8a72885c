"""Coupled locals: one group if they are few, and else directions in which they are nearly apart.

With one scale, the locals' precision is A + φ B for a number φ, and one basis makes both matrices
diagonal. With more scales, or a likelihood that is not normal, the best basis nearly does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import standard_normal
from otstan.maps.groups import Grouping
from otstan.targets.density import Density
from otstan.training.design import Design, Summit, summit
from otstan.training.start import large_start, limited_memory_ascent
from otstan.training.structure import LARGEST_GROUP

# Beyond this many locals, a dense basis would cost more time than it saves.
LARGEST_FRAME = 1024
PASSES, MIXTURES = 5, 3
# The curvature is read this many sd from the mode along each global, and over this many sd.
REACH, STEP = 2.0, 1e-4
FIRST_REACH = 0.3
FLATTEST = 1e-8


class _Given(Density):
    """The density of the locals, with the globals held where they are in `point`."""

    def __init__(self, whole: Density, local: Tensor, point: Tensor) -> None:
        self.whole, self.local, self.point, self.dim = whole, local, point, len(local)

    def placed(self, rows: Tensor) -> Tensor:
        return self.point.expand(len(rows), -1).index_copy(1, self.local, rows)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(self.placed(points), gradient=gradient, hasty=True)
        return values, None if gradients is None else gradients[:, self.local]

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self.whole.outputs(self.placed(points), seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)[:, self.local.cpu()]


def coupled(job: Job, scales: Tensor, hubs: Tensor, starts: Tensor) -> tuple[Design, Summit] | None:
    """A design and its mode, from some whole points. None if the locals have several modes."""
    everything = torch.arange(job.density.dim, device=scales.device)
    framed = job.density.dim - len(scales) <= LARGEST_FRAME
    shared = scales if framed else torch.cat([scales, hubs]).unique()
    local = everything[~torch.isin(everything, shared)]

    def given(point: Tensor) -> tuple[Job, _Given]:
        density = _Given(job.density, local, point)
        return Job(density, replace(job.options, inits=()), job.generator, inner=True), density

    inner, density = given(starts[0])
    point = density.placed(limited_memory_ascent(inner, starts[0, local])[0][None])[0]
    grouping = Grouping(shared, local[:, None], loose=True)
    if len(local) > LARGEST_GROUP and framed:
        result = _loose(job, grouping, point)
    else:
        grouping = Grouping(shared, local[None]) if len(local) <= LARGEST_GROUP else grouping
        design = Design(job, grouping, point)
        found = summit(design.marginal, starts[:2, shared])
        result = found and (design, found)
    if result and job.options.search != 0:
        point = result[0].point(result[1].gaussian.center)
        if large_start(given(point)[0], point[None, local], None).scattered is not None:
            return None
    return result


def _loose(job: Job, grouping: Grouping, point: Tensor) -> tuple[Design, Summit] | None:
    """Alternate between the basis and the mode, until the mode stays where the basis was made."""
    frame = torch.eye(len(grouping.local)).to(point)
    center, covariance = point[grouping.shared], None
    steps = FIRST_REACH * torch.eye(len(center)).to(point)
    frame = frame @ _basis(_precisions(job, grouping, frame, point[None]), job.generator)
    design, result = Design(job, grouping.replace(frame=frame), point, 1.0), None
    for _ in range(PASSES):
        solved = design.marginal.solve(center + torch.cat([0 * steps[:1], steps]))
        points = design.grouping.place(solved.shared, solved.shapes.mean)
        frame = frame @ _basis(_precisions(job, grouping, frame, points), job.generator)
        design = Design(job, grouping.replace(frame=frame), points[0], 1.0)
        if not (found := summit(design.marginal, center[None], covariance)):
            break
        gaussian, result = found.gaussian, (design, found)
        if found.settled and covariance is not None and gaussian.whiten(center[None]).norm() < 1:
            break
        center, covariance = gaussian.center, gaussian.scale @ gaussian.scale.mT
        steps = REACH * gaussian.scale.mT if found.settled else steps
    return result


def _precisions(job: Job, grouping: Grouping, frame: Tensor, points: Tensor) -> Tensor:
    """Minus the Hessian of the locals at each point, in the frame."""
    moves = points.new_zeros(len(frame) + 1, points.shape[1])
    moves[1:, grouping.local] = STEP * frame.mT
    slopes = (job.density.with_gradient(point + moves)[1][:, grouping.local] for point in points)
    precisions = torch.stack([(slope[0] - slope[1:]) @ frame / STEP for slope in slopes])
    return ((precisions + precisions.mT) / 2).nan_to_num(0, 0, 0).clamp(-1e100, 1e100)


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
