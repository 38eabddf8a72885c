"""Training a map's ridge units, by whichever optimiser suits their number."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from otstan.correction.weights import Pool, weigh
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.options import Convex
from otstan.potentials.quadratic import LowRank, Quadratic, QuadraticForm
from otstan.potentials.ridge import Ridge
from otstan.targets.density import Density
from otstan.training import regression
from otstan.training.adam import adam_steps, path_gradient
from otstan.training.focus import focused
from otstan.training.regression import Plan
from otstan.training.units import MOST_PARAMETERS, parameter_count, unit_count, with_units

# Below this divergence, correcting an affine map's draws costs less than training a better map.
AFFINE_DIVERGENCE = 0.1
# Beyond this divergence, training from the affine map does not reach weights that can be trusted.
REACH = 3.0
ADAM_STEPS, ADAM_PAIRS, ADAM_RATE = 500, 16, 0.02
COMPARISON_POINTS = 1024
THRIFTY_PARAMETERS = 600
FOCUS_ROUNDS = 6
# A map's largest bias is about a tenth of the root of its divergence. At this divergence times
# the number of draws, that is under half their Monte Carlo error, and they need no correction.
UNCORRECTED_DIVERGENCE = 20.0
# A cheap model aims this much less high, since it loses little if correction is needed after all.
CHEAP_LENIENCY = 2.0
# Correction costs an evaluation a draw. Training to avoid it may cost this share of that.
REFINING_SHARE = 0.25
# A cheap model's points are used once, and correction does the rest. A dear one's are wrung out.
LIGHT, USUAL, HARD = Plan(1, 3, goal=0.04), Plan(), Plan(3, 4)
# Near a Gaussian few points fix the map, and it is the steps that limit how close it gets.
POLISHING = Plan(2, 6)
# A step takes about so many microseconds a point, and a dear evaluation as long as so many steps.
STEP_COST, STEP_COST_PER_PARAMETER, DEAR_STEPS = 1.0, 0.02, 10
# Refining takes as long as so many steps on one round's points. Correction takes so many
# microseconds a draw, besides the evaluation.
REFINING_STEPS, CORRECTION_COST = 100, 1.5


def _family(job: Job, dim: int) -> Convex:
    """Where correction will mend the rest, a smaller map is quicker overall."""
    options = job.options
    room = THRIFTY_PARAMETERS if options.correct and options.family == "auto" else MOST_PARAMETERS
    return replace(options.convex, units=unit_count(dim, options.convex, room))


def _size(job: Job, dim: int) -> int:
    return parameter_count(dim, _family(job, dim).units or 0)


def _step_cost(job: Job) -> float:
    return STEP_COST + STEP_COST_PER_PARAMETER * _size(job, job.density.dim)


def can_regress(job: Job, dim: int) -> bool:
    return _size(job, dim) <= MOST_PARAMETERS


def worth_refining(job: Job) -> bool:
    """Whether so many draws are wanted that a map which needs no correction is cheaper."""
    options, density = job.options, job.density
    if job.inner or not (options.correct and can_regress(job, density.dim)):
        return False
    points = regression.round_size(_size(job, density.dim))
    fewer = regression.ROUNDS * points <= REFINING_SHARE * options.draws
    correction = options.draws * (density.cost + CORRECTION_COST)
    return fewer and REFINING_STEPS * points * _step_cost(job) < correction


def training_plan(job: Job, divergence: float = math.inf) -> Plan:
    """By what an evaluation costs, beside a step of training on that point.

    `divergence` is that of the map that training starts from.
    """
    options, density, step = job.options, job.density, _step_cost(job)
    if worth_refining(job):
        goal = UNCORRECTED_DIVERGENCE / options.draws
        if density.cost < step:
            return replace(HARD, goal=CHEAP_LENIENCY * goal)
        return replace(POLISHING if divergence < AFFINE_DIVERGENCE else HARD, goal=goal)
    if density.cost > DEAR_STEPS * step:
        return HARD
    return LIGHT if density.cost < step and options.correct and options.family == "auto" else USUAL


def is_better(pool: Pool, other: Pool) -> bool:
    if abs(pool.overlap - other.overlap) > regression.OVERLAP_SLACK:
        return pool.overlap > other.overlap
    return pool.divergence < other.divergence


def add_units(job: Job, affine: TransportMap) -> TransportMap:
    assert isinstance(affine.potential, QuadraticForm)
    return affine.replace(
        potential=with_units(affine.potential, _family(job, affine.dim), job.generator)
    )


def proposal_for(transport: TransportMap, seen: list[Pool]) -> Defensive:
    return focused(transport, reduce(add, seen[-FOCUS_ROUNDS:])) if seen else Defensive(transport)


def convex_rounds(
    job: Job,
    density: Density,
    transport: TransportMap,
    plan: Plan = USUAL,
    seen: list[Pool] | None = None,
) -> Iterator[TransportMap]:
    """Train a map's units, adding them first if it is affine. Yields each improvement."""
    if isinstance(transport.potential, QuadraticForm):
        transport = add_units(job, transport)
    potential = transport.potential
    assert isinstance(potential, Ridge)
    size = parameter_count(transport.dim, len(potential.gains))
    if size <= MOST_PARAMETERS and isinstance(potential.base, Quadratic):
        yield from regression.regression_rounds(
            job, density, transport, plan, [] if seen is None else seen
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
