"""Damped natural gradient: regress log p - log q on the scores, over every recent point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from otstan.correction.weights import Pool
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import TRAINING_SHARES, Defensive
from otstan.potentials.ridge import Ridge
from otstan.potentials.scores import Reading, moved
from otstan.targets.density import Density
from otstan.training.units import parameter_count

POINTS_PER_PARAMETER, FEWEST_POINTS = 3, 768
ROUNDS = 16
# Stop at this divergence, or when PATIENCE rounds have not lowered it by PROGRESS.
GOAL, PATIENCE, PROGRESS = 0.015, 2, 0.15
# Above this divergence correction is costly, which earns training one more round of patience.
COSTLY = 0.08
# New units take this many rounds to find their places, and may not help before.
GRACE_ROUNDS = 3
# A map this far off after this many rounds will not become good.
HOPELESS, HOPELESS_ROUND = 1.0, 4
# The reverse KL is the objective until the weights are this even. It leaves the tails too thin,
# so an α-divergence then takes over, which has the same minimum and leans towards covering them.
COVERING_BELOW, ALPHA = 0.6, 0.75
# Below this, log p - log q counts logarithmically, so that a wall has a finite cost.
SOFT_FLOOR, WALL = -3.0, -1e6
# The overlap of two pools differs by less than this through noise alone.
OVERLAP_SLACK = 0.2

FIRST_DAMPING, DAMPING_STEP, TRIALS = 0.05, 4.0, 6
INVERSE_TOLERANCE = 1e-2
# The points follow a step until the mean square of what is left is this share of the misfit.
SLACK_SHARE, LARGEST_SLACK, NEWTON_STEPS = 0.02, 2e-3, 3
# What a step of the units does beyond its first order mostly shifts the means and the sds. In a
# close map that is most of their bias, so a round ends with a step of the quadratic alone.
QUADRATIC_BELOW, QUADRATIC_DAMPING = 0.01, 1e-3
State = TypeVar("State")


@dataclass(frozen=True)
class Plan:
    """How much work to do on each round's evaluations, and at what divergence to stop."""

    remembered: int = 3
    """Rounds."""
    steps: int = 3
    goal: float = GOAL


@dataclass(frozen=True)
class _Fitted:
    """A potential, and how it fits the remembered points."""

    reading: Reading
    loss: float
    weights: Tensor
    residuals: Tensor


def _assess(reading: Reading, log_w: Tensor, log_g: Tensor, covering: bool) -> _Fitted:
    """The points came from g. Weighting them by q / g estimates the objective at any q near g."""
    log_q = (reading.log_q - log_g).nan_to_num_(-1e300).log_softmax(0)
    weights, ratios = log_q.exp(), log_w - log_q
    if covering:
        residuals = ratios.clamp_(max=100).mul_(ALPHA).expm1_().div_(ALPHA)
        mean = float(weights @ residuals)
        # The objective's curvature is large wherever either distribution has mass.
        curvature = weights.lerp(log_w.exp(), 0.5)
        residuals.sub_(mean).mul_(weights).div_(curvature.clamp(min=1e-300))
        return _Fitted(reading, -mean / (1 - ALPHA), curvature, residuals)
    ratios = (ratios - ratios[log_w.isfinite()].median()).clamp(min=WALL)
    residuals = ratios.where(ratios > SOFT_FLOOR, SOFT_FLOOR - (SOFT_FLOOR - ratios).log1p())
    loss = float((log_q + residuals).logsumexp(0) - weights @ residuals)
    return _Fitted(reading, loss, weights, residuals - weights @ residuals)


def _settled(reading: Reading, weights: Tensor, slack: float) -> Reading | None:
    """After enough Newton steps for the points that count. None if the potential moved too far."""
    for index in range(NEWTON_STEPS + 1):
        reading = reading.refined() if index else reading
        left = reading.step.square().sum(0).nan_to_num_(1).clamp_(max=1)
        if float(left.double() @ weights) < slack:
            return reading
    return None


def _step(
    now: _Fitted, log_w: Tensor, log_g: Tensor, covering: bool, damping: float, *, last: bool
) -> tuple[_Fitted, float]:
    root = now.weights.sqrt()
    design = now.reading.scores().nan_to_num_(0, 0, 0)
    design = design.sub_((design @ now.weights.float())[:, None]).mul_(root.float())
    fisher = (design @ design.mT).double()
    slack = min(SLACK_SHARE * float(now.weights @ now.residuals.square()), LARGEST_SLACK)

    def from_there(start: _Fitted, size: int, damping: float) -> tuple[_Fitted, float]:
        """A step in the first `size` parameters."""

        def tried(step: Tensor) -> tuple[_Fitted, float]:
            whole = pad(step, (0, len(design) - size)).to(start.reading.x)
            potential = moved(start.reading.potential, whole)
            reading = _settled(start.reading.under(potential), now.weights, slack)
            trial = start if reading is None else _assess(reading, log_w, log_g, covering)
            return trial, start.loss - trial.loss

        gradient = (design[:size] @ (root * start.residuals).float()).double()
        return damped_step(start, fisher[:size, :size], gradient, damping, tried)

    after, damping = from_there(now, len(design), damping)
    if last and after.loss < QUADRATIC_BELOW:
        after = from_there(after, parameter_count(len(now.reading.x), 0), QUADRATIC_DAMPING)[0]
    return after, damping


def damped_step(
    now: State,
    fisher: Tensor,
    gradient: Tensor,
    damping: float,
    tried: Callable[[Tensor], tuple[State, float]],
) -> tuple[State, float]:
    """One Levenberg-Marquardt step, and the next damping by Nielsen's rule.

    `tried` gives the state after a step, and what it gained.
    """
    scaling = torch.diag((1 + fisher.diagonal()) / 2)
    for _ in range(TRIALS):
        factor, failed = torch.linalg.cholesky_ex(fisher + damping * scaling)
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        promised = float(step @ (gradient - fisher @ step / 2))
        if not failed and promised > 0:
            trial, gain = tried(step)
            if (ratio := min(gain / promised, 1.0)) > 0:
                return trial, damping * max(1 / DAMPING_STEP, 1 - (2 * ratio - 1) ** 3)
        damping *= DAMPING_STEP
    return now, FIRST_DAMPING


@dataclass
class Regression:
    """The points that training remembers, and its damping."""

    capacity: int
    steps: int
    least: float = 0.0
    damping: float = FIRST_DAMPING
    memory: tuple[Tensor, ...] = ()

    def improved(self, transport: TransportMap, reference: Tensor, pool: Pool) -> TransportMap:
        """The map after some steps on the pool, drawn from `reference`, and on earlier points."""
        assert isinstance(transport.potential, Ridge)
        fresh = (reference, transport.whiten(pool.points), pool.log_density, pool.log_proposal)
        earlier = self.memory or [item[:0] for item in fresh]
        x, z, log_p, log_g = (
            torch.cat(pair)[-self.capacity :] for pair in zip(earlier, fresh, strict=True)
        )
        covering = pool.divergence < COVERING_BELOW
        # A whitened potential is well conditioned, and single precision saves a quarter of a step.
        dtype = torch.float32 if transport.scale.ndim == 2 else torch.float64
        with torch.inference_mode():
            log_w = (log_p - log_g).log_softmax(0)
            rows = (points.mT.to(dtype).contiguous() for points in (x, z))
            reading = Reading.at(_copied(transport.potential, dtype), *rows)
            now = _assess(reading, log_w, log_g, covering)
            for index in range(1, self.steps + 1):
                damping, last = max(self.damping, self.least), index == self.steps
                now, self.damping = _step(now, log_w, log_g, covering, damping, last=last)
        self.memory = ((now.reading.x + now.reading.step).mT.double(), z, log_p, log_g)
        return transport.replace(potential=_copied(now.reading.potential, torch.float64))


def _copied(potential: Ridge, dtype: torch.dtype) -> Ridge:
    return potential.with_parameters(item.to(dtype, copy=True) for item in potential.parameters())


def round_size(parameters: int) -> int:
    return max(FEWEST_POINTS, POINTS_PER_PARAMETER * parameters)


def regression_rounds(
    job: Job, density: Density, transport: TransportMap, plan: Plan, seen: list[Pool]
) -> Iterator[TransportMap]:
    """Yield each map that beats the earlier ones on fresh points, which are added to `seen`.

    A pool that is there already is taken out, and trains the map first.
    """
    potential = transport.potential
    assert isinstance(potential, Ridge)
    count = round_size(parameter_count(transport.dim, len(potential.gains)))
    regression = Regression(plan.remembered * count, plan.steps)
    if seen:
        earlier = seen.pop()
        z = transport.whiten(earlier.points)
        x = potential.invert(z, z, INVERSE_TOLERANCE)
        transport = regression.improved(transport, x, earlier)
    # Uncorrected draws have nothing but the map to make them right.
    patience = PATIENCE if job.options.correct else PATIENCE + 1
    stale = 0
    best, mark, overlap = math.inf, math.inf, -math.inf
    for index in range(ROUNDS):
        drawn = Defensive(transport, TRAINING_SHARES).propose(count, job.generator)
        values = density.evaluate(drawn.points, gradient=False, hasty=True, pooled=True)[0]
        pool = Pool(drawn.points, values, drawn.log_proposal, drawn.log_map)
        if not pool.ess:
            return
        seen.append(pool)
        job.log("convex", pool.divergence)
        found_mass = pool.overlap > overlap + OVERLAP_SLACK
        if found_mass or (pool.divergence < best and pool.overlap > overlap - OVERLAP_SLACK):
            best, overlap = pool.divergence, pool.overlap
            yield transport
        stale += 1
        if found_mass or index < GRACE_ROUNDS or best < (1 - PROGRESS) * mark:
            mark, stale = best, 0
        if (
            best < plan.goal
            or stale >= patience + (best > COSTLY)
            or (index >= HOPELESS_ROUND and best > HOPELESS)
        ):
            return

        transport = regression.improved(transport, drawn.reference, pool)
