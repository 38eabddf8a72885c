"""Joining the levels' maps into one mixed map, and training it on the paper's objective.

The objective is E[log P(τ | x₂) - log p(τ, ζ) - log det ∂ζ/∂x₂]. As the embedding lengthens, τ
stops depending on x₂, and the objective splits into one continuous problem for each level and
the divergence of the level probabilities. The default scale is that long, so the levels' own
maps and balanced intercepts minimise it. A shorter one couples them, and they are trained jointly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from otstan.discrete import probit
from otstan.discrete.declarations import Embedding
from otstan.discrete.mixed import MixedMap
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.potentials.quadratic import QuadraticForm
from otstan.potentials.ridge import Ridge
from otstan.training.adam import adam_steps
from otstan.training.convex import unit_rates
from otstan.training.units import with_units

# At the default scale x₂ moves a score by this many sd of its noise. An ordinal level wins on
# an interval as narrow as its probability, so its scores must move far less.
ONE_HOT_COUPLING, ORDINAL_COUPLING = 5e-4, 1e-5
HEIGHT_POINTS, JUDGING_POINTS = 512, 2048
# Balancing averages over as many points as give this many scores.
BALANCE_SCORES, BALANCE_STEPS = 2**14, 40
# A step visits every level's potential, so many levels get fewer steps.
STEPS, LEVEL_STEPS, BATCH, RATE = 300, 3000, 256, 0.03
# With more levels than this, their cells are too small for units to help.
MOST_LEVELS_WITH_UNITS = 8
# No point's misfit counts for more than this many nats, so that a wall has a finite cost.
LARGEST_MISFIT = 20.0


def joined(
    job: Job,
    frame: TransportMap,
    levels: Tensor,
    charts: Sequence[TransportMap],
    weights: Tensor,
    embedding: Embedding,
) -> MixedMap:
    """The map whose levels have these weights where x₂ has no say. It costs no evaluations."""
    zeros = torch.zeros_like(weights)
    mixed = MixedMap(frame, levels, tuple(charts), zeros, embedding.ordinal, 1.0, embedding.kappa)
    potentials = mixed.potentials(frame.reference(HEIGHT_POINTS, job.generator))
    scale = embedding.scale or max(1.0, _long_scale(mixed, potentials, weights))
    if mixed.ordinal:
        intercepts = _intercepts(mixed, _thresholds(weights))
    else:
        intercepts = probit.heights_for(weights)
    average = potentials.mean(0) / (scale * mixed.kappa)
    return mixed.replace(scale=scale, intercepts=intercepts - average)


def _long_scale(mixed: MixedMap, potentials: Tensor, weights: Tensor) -> float:
    spread = float((weights @ (potentials - (potentials @ weights)[:, None]).var(0)).sqrt())
    return spread / (ORDINAL_COUPLING if mixed.ordinal else ONE_HOT_COUPLING) / mixed.kappa


def _thresholds(weights: Tensor) -> Tensor:
    """The values of x₁ at which each ordinal level gives way to the next."""
    below, above = weights.cumsum(0)[:-1], weights.flip(0).cumsum(0).flip(0)[1:]
    return probit.quantile(below).where(below < above, -probit.quantile(above))


def _intercepts(mixed: MixedMap, thresholds: Tensor) -> Tensor:
    drops = thresholds * mixed.positions.diff()
    return -torch.cat([drops.new_zeros(1), drops.cumsum(0)])


def _balanced(job: Job, mixed: MixedMap, weights: Tensor) -> MixedMap:
    """Solve for the intercepts that give each level its weight, averaged over x₂."""
    count = max(HEIGHT_POINTS, BALANCE_SCORES // (1 if mixed.ordinal else len(weights)))
    engine = torch.quasirandom.SobolEngine(mixed.frame.dim + 1, scramble=True, seed=job.seed())
    x = probit.quantile(engine.draw(count, dtype=torch.float64)).to(mixed.device)
    heights = mixed.heights(x[:, 1:])
    if not mixed.ordinal:

        def shares(change: Tensor) -> Tensor:
            return probit.one_hot_probabilities(heights + change).mean(0)

        change = probit.balanced(shares, weights, torch.zeros_like(weights), BALANCE_STEPS)
        return mixed.replace(intercepts=mixed.intercepts + change)
    scores = heights + x[:, :1] * mixed.positions

    def shares_below(moves: Tensor) -> Tensor:
        chosen = (scores + _intercepts(mixed, moves)).argmax(1)
        return chosen.bincount(minlength=len(weights)).cumsum(0)[:-1].to(scores) / count

    wanted = weights.cumsum(0)[:-1]
    moves = probit.balanced(shares_below, wanted, torch.zeros_like(wanted), BALANCE_STEPS)
    return mixed.replace(intercepts=mixed.intercepts + _intercepts(mixed, moves))


def objective_terms(job: Job, mixed: MixedMap, x: Tensor) -> tuple[Tensor, Tensor]:
    """At reference points: log P(τ | x₂), and log p less the chart's log density."""
    noise, x = mixed.split(x)
    heights = mixed.heights(x)
    chosen = (noise + heights.detach()).argmax(1)
    points, log_chart = mixed.push(chosen, x)
    return mixed.log_level(heights, chosen), job.density(points) - log_chart


def floored(ratios: Tensor) -> Tensor:
    ratios = ratios.nan_to_num(-math.inf, -math.inf, -math.inf)
    return ratios.clamp(min=float(ratios[ratios.isfinite()].median()) - LARGEST_MISFIT)


def trained(job: Job, mixed: MixedMap, weights: Tensor) -> MixedMap:
    """The map after joint training, if its scale calls for any and the training helps."""
    if not mixed.frame.dim or len(weights) == 1:
        return mixed
    potentials = mixed.potentials(mixed.frame.reference(HEIGHT_POINTS, job.generator))
    needed = _long_scale(mixed, potentials, weights)
    # Twice, because the default scale was measured at other points.
    if 2 * mixed.scale >= needed:
        return mixed
    first = start = _balanced(job, mixed, weights)
    if job.options.family != "affine" and len(weights) <= MOST_LEVELS_WITH_UNITS:
        charts = tuple(_given_units(job, chart) for chart in first.charts)
        start = _balanced(job, first.replace(charts=charts), weights)

    def gradient(current: Any) -> Sequence[Tensor]:
        log_level, fit = objective_terms(job, current, current.reference(BATCH, job.generator))
        ratios = floored((fit - log_level).detach())
        # ζ moves with the parameters, and τ changes its probability: a path and a score term.
        gain = fit.where(fit.isfinite(), 0.0) + log_level * (ratios - ratios.mean())
        return torch.autograd.grad(gain.mean(), current.parameters(), materialize_grads=True)

    rates = [rate for chart in start.charts for rate in _rates(chart)]
    rates.append(RATE * max(1.0, 1 / (mixed.scale * mixed.kappa)))
    steps = min(STEPS, LEVEL_STEPS // len(weights))
    series: Any = adam_steps(start, gradient, rates, steps)  # type: ignore[arg-type]
    last = _balanced(job, within_budget(series, start), weights)
    x = mixed.reference(JUDGING_POINTS, job.generator)
    terms = [objective_terms(job, candidate, x) for candidate in (first, last)]
    before, after = floored(torch.stack([fit - log_level for log_level, fit in terms])).mean(1)
    return last if after > before else first


def _given_units(job: Job, chart: TransportMap) -> TransportMap:
    if not isinstance(chart.potential, QuadraticForm):
        return chart
    return chart.replace(potential=with_units(chart.potential, job.options.convex, job.generator))


def _rates(chart: TransportMap) -> Sequence[Tensor | float]:
    """A level with several modes keeps its potential, whose own intercepts are balanced."""
    if isinstance(chart.potential, QuadraticForm | Ridge):
        return unit_rates(chart.potential, RATE)
    return [0.0] * len(chart.parameters())
