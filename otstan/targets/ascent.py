"""Quasi-Newton ascent from many starts at once, one batch of gradients an iteration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.targets.curvature import Array, Dense, Limited, dots
from otstan.targets.density import Density, as_array

# A run has arrived when its quadratic model promises less than this many nats. The model
# underrates directions that it has not explored, so this is far finer than a start needs.
ARRIVED = 1e-5
# Sufficient increase and curvature constants of the Wolfe conditions (Nocedal and Wright, 3.1).
ARMIJO, CURVATURE = 1e-4, 0.9
EXTRAPOLATION = 4.0
# A line search that has shrunk its step this far has met a wall or the limit of rounding.
SHORTEST_STEP = 1e-12
# At a kink or a wall the gradient never vanishes, and a run arrives by ceasing to gain.
STALL_ITERATIONS, STALL_NATS = 25, 1e-3
# No step is longer than this multiple of the last: one leap to exp(700) would strand a run.
STEP_GROWTH = 10.0
# A smaller curvature has no finite reciprocal.
TINY = np.finfo(np.float64).tiny


@dataclass(frozen=True)
class Ascent:
    """Where each run stands. BFGS estimates `covariances`, the inverse of minus the Hessian."""

    points: Tensor
    values: Tensor
    covariances: Tensor
    arrived: Tensor


@np.errstate(all="ignore")
def ascend(
    density: Density,
    starts: Tensor,
    iterations: int,
    covariance: Tensor | None = None,
    tolerance: float = ARRIVED,
    *,
    hasty: bool = False,
    stride: float = np.inf,
    noise: float = 0.0,
    limited: bool = False,
) -> Ascent:
    """BFGS from each (runs, d) start, with `covariance` as the first guess of the scales.

    Each run may have its own, and never moves in a direction that it gives no variance. The runs'
    line searches are not in step: each iteration tries one point for every run. The
    bookkeeping is in numpy, which dispatches these tiny operations faster than torch. No
    coordinate moves at once by more than `stride` and half its own size, and a line search ends
    once its step promises less than `noise`. With `limited`, no covariance is taken or given.
    """

    def evaluate(points: Array) -> tuple[Array, Array]:
        batch = torch.from_numpy(points)
        batch = batch.to(device) if remote else batch
        values, gradients = density.evaluate(batch, gradient=True, hasty=hasty)
        assert gradients is not None
        return as_array(values), as_array(gradients)

    device, remote = starts.device, not starts.is_cpu
    x = starts.numpy(force=True).copy()
    runs, dim = x.shape
    value, g = evaluate(x)
    inverse: Dense | Limited
    if limited:
        inverse, reach = Limited.unit(runs, dim), np.ones(runs)
    else:
        first = np.eye(dim) if covariance is None else covariance.numpy(force=True)
        inverse = Dense(np.broadcast_to(first, (runs, dim, dim)).copy())
        reach = np.sqrt(inverse.matrices.trace(axis1=1, axis2=2))
    points, values, covariances = x.copy(), value.copy(), inverse.matrices.copy()
    arrived, live = np.zeros(runs, dtype=bool), np.arange(runs)
    length, earlier, ended = np.ones(runs), np.full(runs, -np.inf), ~np.isfinite(value)
    for iteration in range(iterations + 1):
        if iteration % STALL_ITERATIONS == 0 and iteration < iterations:
            ended, earlier = ended | (value < earlier + STALL_NATS), value
        # The arrays hold only the live runs, and the others are put away as they end.
        if np.count_nonzero(ended) or iteration == iterations:
            points[live], values[live], covariances[live] = x, value, inverse.matrices
            arrived[live] = ended & np.isfinite(value)
            if ended.all() or iteration == iterations:
                break
            going = ~ended
            live, x, value, g = live[going], x[going], value[going], g[going]
            reach, length, earlier = reach[going], length[going], earlier[going]
            inverse = inverse[going]
        direction = inverse.times(g)
        promise, norm = dots(g, direction), np.sqrt(dots(direction, direction))
        t = np.fmin(length, reach / norm)
        if stride < np.inf:
            t = np.fmin(t, ((stride + abs(x) / 2) / abs(direction)).min(1))
        step = t[:, None] * direction
        new_value, new_gradient = evaluate(trial := x + step)

        gain, slope, moved = new_value - value, t * promise, t * norm
        accept = gain >= ARMIJO * slope
        change = g - new_gradient
        curvature = dots(step, change)
        curved = curvature > (1 - CURVATURE) * slope
        inverse.learn(accept & (curvature > TINY), step, change, curvature)
        length = np.maximum(1.0, t * EXTRAPOLATION)
        length[curved] = 1.0
        ended = curved & (promise < 2 * tolerance) & (gain < tolerance)
        # The density may have kept these arrays.
        trial, new_value, new_gradient = trial.copy(), new_value.copy(), new_gradient.copy()
        # Few runs refuse a step at once, and single numbers are then quicker than masks.
        for run in (~accept).nonzero()[0].tolist():
            # The maximum of the parabola through the last two points, kept within [0.1, 0.5].
            peak = slope[run] / (2 * (slope[run] - gain[run]))
            length[run] = t[run] * (min(peak, 0.5) if peak > 0.1 else 0.1)
            shortest = SHORTEST_STEP * np.maximum.reduce(abs(x[run]))
            ended[run] = not moved[run] > shortest or abs(slope[run]) < noise
            trial[run], new_gradient[run], new_value[run] = x[run], g[run], value[run]
            moved[run] = 0
        x, value, g = trial, new_value, new_gradient
        reach = np.maximum(reach, STEP_GROWTH * moved)
        ended |= norm == 0
    found = points, values, covariances, arrived
    return Ascent(*(torch.from_numpy(item).to(device) for item in found))
