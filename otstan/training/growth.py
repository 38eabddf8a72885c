"""Fitting one mode: the affine map first, and a convex one only if the check asks for it."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.options import Convex, Options
from otstan.potentials.quadratic import LowRank, Quadratic, QuadraticForm
from otstan.potentials.ridge import Ridge
from otstan.targets.density import Density
from otstan.training import regression
from otstan.training.adam import adam_steps, path_gradient
from otstan.training.focus import focused
from otstan.training.geometry import in_geometry
from otstan.training.sinkhorn import sinkhorn_step
from otstan.training.start import Earlier, Start, affine_rounds, from_draws
from otstan.training.units import MOST_PARAMETERS, doubled, parameter_count, unit_count, with_units
from otstan.trust.audit import LARGEST_DIVERGENCE, Audit, audit
from otstan.trust.sampler import CHECK_POINTS, Sampler
from otstan.trust.weights import Pool, weigh

# Below this divergence, correcting an affine map's draws costs less than training a better map.
AFFINE_DIVERGENCE = 0.1
# Beyond this divergence, training from the affine map does not reach weights that can be trusted.
REACH = 3.0
ADAM_STEPS, ADAM_PAIRS, ADAM_RATE = 500, 16, 0.02
COMPARISON_POINTS = 1024
DOUBLINGS = 2
THRIFTY_PARAMETERS = 600
FOCUS_ROUNDS = 6
# An earlier fit's potential is kept if its divergence on the new data is within this factor.
STILL_FITS = 1.5


@dataclass(frozen=True)
class Trained:
    sampler: Sampler
    pool: Pool | None = None
    """Fresh points from the sampler's proposal, if training left any."""


def _trained(
    transport: TransportMap,
    gaussian: TransportMap,
    pool: Pool | None = None,
    bias: Audit | None = None,
) -> Trained:
    return Trained(Sampler(transport, Defensive(transport), Mixture.of(gaussian), bias), pool)


def _family(job: Job, dim: int) -> Convex:
    """Where correction will mend the rest, a smaller map is quicker overall."""
    options = job.options
    room = THRIFTY_PARAMETERS if options.correct and options.family == "auto" else MOST_PARAMETERS
    return replace(options.convex, units=unit_count(dim, options.convex, room))


def can_regress(job: Job, dim: int) -> bool:
    return parameter_count(dim, _family(job, dim).units or 0) <= MOST_PARAMETERS


def grow(job: Job, start: Start, earlier: Earlier | None = None) -> Iterator[Trained]:
    """Ever better maps for a posterior with one mode. The first costs nothing."""
    density, options = job.density, job.options
    gaussian = start.gaussians[0]
    yield _trained(in_geometry(gaussian, options.geometry), gaussian)
    moments = None if start.draws is None else from_draws(job, start.draws, gaussian)
    if earlier is not None and earlier.peak is not None and gaussian.scale.ndim == 2:
        gaussian = _carried(earlier.metric.parts[0], earlier.peak, gaussian)
        if _can_inherit(earlier, options) and (yield from _inherited(job, earlier, gaussian)):
            return
    gaussian = within_budget(affine_rounds(job, moments or gaussian), moments or gaussian)
    affine = in_geometry(gaussian, options.geometry)
    yield _trained(affine, gaussian)
    if options.family == "affine" or not gaussian.scale.isfinite().all():
        return

    with job.stage("check"):
        pool = weigh(density, Defensive(affine), CHECK_POINTS, job.generator)
    job.log("affine", pool.divergence)
    if options.family == "auto":
        bias = audit(density, pool, job.seed()) if pool.divergence < AFFINE_DIVERGENCE else None
        yield _trained(affine, gaussian, pool, bias)
        if bias is not None and (bias.passes() or bias.leak):
            return
        small, warm = can_regress(job, affine.dim), start.draws is not None
        if (pool.divergence > REACH and not (small and warm)) or not (
            small or warm or start.peaked
        ):
            return

    first = _with_units(job, affine)
    if moments is not None and start.draws is not None and can_regress(job, affine.dim):
        moved = sinkhorn_step(_with_units(job, moments), start.draws, job.generator)
        if options.geometry == "whitened" and _overlap(job, density, moved) > pool.overlap:
            first, gaussian = moved, moments
    to_beat = pool if options.family == "auto" else None
    for doublings in range(DOUBLINGS + 1):
        if to_beat is None:
            yield _trained(first, gaussian)
        seen: list[Pool] = []
        best = within_budget(convex_rounds(job, density, first, seen=seen), first)
        proposal = _proposal(best, seen)
        if to_beat is None:
            yield _trained(best, gaussian)
        with job.stage("check"):
            fresh = weigh(density, proposal, CHECK_POINTS, job.generator)
        job.log("convex", fresh.divergence)
        if to_beat is not None and not is_better(fresh, to_beat):
            return
        bias = audit(density, fresh, job.seed())
        yield Trained(Sampler(best, proposal, Mixture.of(gaussian), bias), fresh)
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


def is_better(pool: Pool, other: Pool) -> bool:
    if abs(pool.overlap - other.overlap) > regression.OVERLAP_SLACK:
        return pool.overlap > other.overlap
    return pool.divergence < other.divergence


def _overlap(job: Job, density: Density, transport: TransportMap) -> float:
    return weigh(density, Defensive(transport), COMPARISON_POINTS, job.generator).overlap


def _with_units(job: Job, affine: TransportMap) -> TransportMap:
    assert isinstance(affine.potential, QuadraticForm)
    return affine.replace(
        potential=with_units(affine.potential, _family(job, affine.dim), job.generator)
    )


def _carried(gaussian: TransportMap, old: TransportMap, new: TransportMap) -> TransportMap:
    """A Gaussian, moved as the new data have moved the Laplace approximation."""
    center = new.unwhiten(old.whiten(gaussian.center[None]))[0]
    relative = torch.linalg.solve_triangular(old.scale, gaussian.scale, upper=False)
    return TransportMap.gaussian(center, new.scale @ relative)


def _can_inherit(earlier: Earlier, options: Options) -> bool:
    wanted = ("auto", Convex() if isinstance(earlier.map.potential, Ridge) else "affine")
    whitened = options.geometry == "whitened" and earlier.map.scale.ndim == 2
    return whitened and options.family in wanted


def _inherited(
    job: Job, earlier: Earlier, gaussian: TransportMap
) -> Generator[Trained, None, bool]:
    """The earlier potential, which holds the posterior's shape, in the new posterior's frame.

    Returns whether that is the end of training.
    """
    transport = gaussian.replace(potential=earlier.map.potential)
    with job.stage("check"):
        pool = weigh(job.density, Defensive(transport), CHECK_POINTS, job.generator)
    job.log("inherited", pool.divergence)
    bias = audit(job.density, pool, job.seed())
    yield _trained(transport, gaussian, pool, bias)
    goal = max(regression.GOAL, STILL_FITS * earlier.divergence)
    if job.options.family == "affine":
        return pool.divergence < goal
    if bias.passes() and pool.divergence < max(goal, AFFINE_DIVERGENCE):
        return True
    if not isinstance(transport.potential, Ridge) or pool.divergence > REACH:
        return False
    seen: list[Pool] = []
    best = within_budget(convex_rounds(job, job.density, transport, goal, seen), transport)
    yield Trained(Sampler(best, _proposal(best, seen), Mixture.of(gaussian)))
    return True


def _proposal(transport: TransportMap, seen: list[Pool]) -> Defensive:
    return focused(transport, reduce(add, seen[-FOCUS_ROUNDS:])) if seen else Defensive(transport)


def convex_rounds(
    job: Job,
    density: Density,
    transport: TransportMap,
    goal: float = regression.GOAL,
    seen: list[Pool] | None = None,
) -> Iterator[TransportMap]:
    """Train a map's units, adding them first if it is affine. Yields each improvement."""
    if isinstance(transport.potential, QuadraticForm):
        transport = _with_units(job, transport)
    potential = transport.potential
    assert isinstance(potential, Ridge)
    size = parameter_count(transport.dim, len(potential.gains))
    if size <= MOST_PARAMETERS and isinstance(potential.base, Quadratic):
        yield from regression.regression_rounds(
            job, density, transport, goal, [] if seen is None else seen
        )
        return

    def gradient(current: TransportMap) -> Sequence[Tensor]:
        half = current.reference(ADAM_PAIRS, job.generator)
        return path_gradient(current, density, torch.cat([half, -half]))

    steps = int(min(ADAM_STEPS, (density.allowance - 2 * COMPARISON_POINTS) / (2 * ADAM_PAIRS)))
    yield transport
    last = within_budget(adam_steps(transport, gradient, unit_rates(potential), steps), transport)
    pools = [
        weigh(density, Defensive(m), COMPARISON_POINTS, job.generator) for m in (last, transport)
    ]
    if is_better(*pools):
        yield last


def unit_rates(potential: QuadraticForm | Ridge, rate: float = ADAM_RATE) -> list[Tensor | float]:
    """Adam's rate for each parameter tensor, in units of what that tensor scales."""
    # A row of d entries that all move by the rate moves by √d times as much.
    spread = rate / math.sqrt(
        len((potential.base if isinstance(potential, Ridge) else potential).shift)
    )
    if isinstance(potential, Ridge):
        gains = rate * potential.gains.abs()
        return [*unit_rates(potential.base, rate), 2 * spread, 2 * rate, 2 * gains]
    if isinstance(potential, LowRank):
        return [rate / 4] * 3
    assert isinstance(potential, Quadratic)
    widths = potential.matrix().diagonal()
    return [rate * widths, spread * widths.sqrt()[:, None]]
