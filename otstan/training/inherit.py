"""Starting from an earlier fit of the same program to other data."""

from __future__ import annotations

from collections.abc import Generator

import torch

from otstan.checks.audit import audit
from otstan.correction.weights import Pool
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.options import Convex, Options
from otstan.potentials.ridge import Ridge
from otstan.search.start import Earlier
from otstan.training import regression
from otstan.training.convex import (
    AFFINE_DIVERGENCE,
    REACH,
    convex_rounds,
    proposal_for,
    worth_refining,
)
from otstan.training.regression import Plan
from otstan.training.trained import Trained, checked

# An earlier fit's potential is kept if its divergence on the new data is within this factor.
STILL_FITS = 1.5


def carried(gaussian: TransportMap, old: TransportMap, new: TransportMap) -> TransportMap:
    """A Gaussian, moved as the new data have moved the Laplace approximation."""
    center = new.unwhiten(old.whiten(gaussian.center[None]))[0]
    relative = torch.linalg.solve_triangular(old.scale, gaussian.scale, upper=False)
    return TransportMap.gaussian(center, new.scale @ relative)


def can_inherit(earlier: Earlier, options: Options) -> bool:
    if not isinstance(earlier.map, TransportMap):
        return False
    wanted = ("auto", Convex() if isinstance(earlier.map.potential, Ridge) else "affine")
    whitened = options.geometry == "whitened" and earlier.map.scale.ndim == 2
    return whitened and options.family in wanted


def inherited(job: Job, earlier: Earlier, gaussian: TransportMap) -> Generator[Trained, None, bool]:
    """The earlier potential, which holds the posterior's shape, in the new posterior's frame.

    Returns whether that is the end of training.
    """
    assert isinstance(earlier.map, TransportMap)
    transport = gaussian.replace(potential=earlier.map.potential)
    pool = checked(job, Defensive(transport), "inherited")
    bias = audit(job.density, pool, job.seed())
    yield Trained.of(Defensive(transport), gaussian, pool, bias)
    if job.options.family != "affine" and worth_refining(job):
        return bias.suffices_for(job.options.draws)
    goal = max(regression.GOAL, STILL_FITS * earlier.divergence)
    if job.options.family == "affine":
        return pool.divergence < goal
    if bias.passes() and pool.divergence < max(goal, AFFINE_DIVERGENCE):
        return True
    if not isinstance(transport.potential, Ridge) or pool.divergence > REACH:
        return False
    seen: list[Pool] = []
    best = within_budget(
        convex_rounds(job, job.density, transport, Plan(goal=goal), seen), transport
    )
    yield Trained.of(proposal_for(best, seen), gaussian)
    return True
