"""Fitting one mode: the affine map first, and a convex one only if the check asks for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from otstan.checks.audit import LARGEST_DIVERGENCE, Audit, audit
from otstan.correction.weights import Pool, weigh
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.potentials.ridge import Ridge
from otstan.sampling.sampler import CHECK_POINTS
from otstan.search.start import Earlier, Start, affine_rounds, from_draws
from otstan.training.convex import (
    AFFINE_DIVERGENCE,
    COMPARISON_POINTS,
    REACH,
    add_units,
    can_regress,
    convex_rounds,
    is_better,
    proposal_for,
    training_plan,
    worth_refining,
)
from otstan.training.geometry import in_geometry
from otstan.training.inherit import carried, inherited, will_do
from otstan.training.sinkhorn import sinkhorn_step
from otstan.training.trained import Trained, checked
from otstan.training.units import MOST_PARAMETERS, doubled, parameter_count

DOUBLINGS = 2
# An inherited map that is further off than this is a worse start than an affine one.
STILL_NEAR = 0.5
# A divergence from part of a pool is taken to be right to within this factor.
CLEARLY = 1.5
# At this multiple of a large sample's goal, an affine map's bias is too large for it.
FAR_ABOVE = 10.0


def grow(job: Job, start: Start, earlier: Earlier | None = None) -> Iterator[Trained]:
    """Ever better maps for a posterior with one mode. The first costs nothing."""
    density, options = job.density, job.options
    gaussian = start.gaussians[0]
    yield Trained.of(Defensive(in_geometry(gaussian, options.geometry)), gaussian)
    moments = None if start.draws is None else from_draws(job, start.draws, gaussian)
    if earlier and earlier.peak and gaussian.scale.ndim == earlier.peak.scale.ndim == 2:
        proposal = inherited(job, earlier, gaussian)
        gaussian = carried(earlier.metric.parts[0], earlier.peak, gaussian)
        if proposal:
            pool = checked(job, proposal, "inherited")
            yield (
                trained := Trained.of(proposal, gaussian, pool, audit(density, pool, job.seed()))
            )
            if will_do(job, earlier, trained):
                return
            if pool.divergence < STILL_NEAR:
                yield from _convex(job, proposal.map, gaussian, pool)
                return
    gaussian = within_budget(affine_rounds(job, moments or gaussian), moments or gaussian)
    affine = Defensive(in_geometry(gaussian, options.geometry))
    yield Trained.of(affine, gaussian)
    if options.family == "affine" or not gaussian.scale.isfinite().all():
        return

    pool = checked(job, affine, "affine", enough=partial(_needs_units, job))
    if options.family == "auto":
        whole = len(pool) >= CHECK_POINTS
        close = whole and pool.divergence < AFFINE_DIVERGENCE
        bias = audit(density, pool, job.seed()) if close else None
        yield Trained.of(affine, gaussian, pool if whole else None, bias)
        if not _worth_units(job, start, pool, bias):
            return

    first = add_units(job, affine.map)
    if moments is not None and start.draws is not None and can_regress(job, density.dim):
        moved = add_units(job, in_geometry(moments, options.geometry))
        moved = sinkhorn_step(moved, start.draws, job.generator)
        trial = weigh(density, Defensive(moved), COMPARISON_POINTS, job.generator)
        if trial.overlap > pool.overlap:
            first, gaussian = moved, moments
    yield from _convex(job, first, gaussian, pool if options.family == "auto" else None)


def _needs_units(job: Job, pool: Pool) -> bool:
    """Whether a few points leave no doubt that the affine map will be trained further."""
    goal = training_plan(job).goal if worth_refining(job) else math.inf
    least = min(CLEARLY * AFFINE_DIVERGENCE, FAR_ABOVE * goal)
    return least < pool.divergence < REACH / CLEARLY and can_regress(job, job.density.dim)


def _worth_units(job: Job, start: Start, pool: Pool, bias: Audit | None) -> bool:
    """Whether the affine map, which drew `pool`, needs units and is within their reach."""
    if bias is not None and (bias.passes() or bias.leak):
        return not bias.leak and worth_refining(job) and not bias.suffices_for(job.options.draws)
    small, warm = can_regress(job, job.density.dim), start.draws is not None
    if pool.divergence > REACH:
        return small and warm
    # A larger map trains by Adam, which takes longer than the correction that it would spare.
    return small or (not job.options.correct and (warm or start.peaked))


def _convex(
    job: Job, first: TransportMap, gaussian: TransportMap, to_beat: Pool | None
) -> Iterator[Trained]:
    """Train the units of `first`. With `to_beat`, only maps that do better than its are given."""
    for doublings in range(DOUBLINGS + 1):
        if to_beat is None:
            yield Trained.of(Defensive(first), gaussian)
        plan = training_plan(job, to_beat.divergence if to_beat else math.inf)
        seen = [to_beat] if to_beat else []
        best = within_budget(convex_rounds(job, job.density, first, plan, seen), first)
        proposal = proposal_for(best, seen)
        if to_beat is None:
            yield Trained.of(Defensive(best), gaussian)
        fresh = checked(job, proposal, "convex")
        if to_beat is not None and not is_better(fresh, to_beat):
            return
        bias = audit(job.density, fresh, job.seed())
        yield Trained.of(proposal, gaussian, fresh, bias)
        if doublings == DOUBLINGS or not _worth_doubling(job, best, bias):
            return
        assert isinstance(best.potential, Ridge)
        first, to_beat = best.replace(potential=doubled(best.potential, job.generator)), fresh


def _worth_doubling(job: Job, transport: TransportMap, bias: Audit) -> bool:
    """Only uncorrected draws need the map itself to pass, and only a near miss can be mended."""
    assert isinstance(transport.potential, Ridge)
    size = parameter_count(transport.dim, 2 * len(transport.potential.gains))
    free = job.options.convex.units is None and job.options.convex.activation is None
    near = bias.divergence < LARGEST_DIVERGENCE and not bias.leak
    return (
        not job.options.correct and not bias.passes() and free and near and size <= MOST_PARAMETERS
    )
