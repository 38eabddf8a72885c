"""Quasi-Newton ascent from many starts at once, one batch of gradients an iteration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.targets.density import Density

Array = NDArray[np.float64]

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


@dataclass(frozen=True)
class Ascent:
    """Where each run stands. BFGS estimates `covariances`, the inverse of minus the Hessian."""

    points: Tensor
    values: Tensor
    covariances: Tensor
    arrived: Tensor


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
) -> Ascent:
    """BFGS from each (runs, d) start, with `covariance` as the first guess of the scales.

    Each run may have its own, and never moves in a direction that it gives no variance. The runs'
    line searches are not in step: each iteration tries one point for every run. The
    bookkeeping is in numpy, which dispatches these tiny operations faster than torch. No
    coordinate moves at once by more than `stride` and half its own size, and a line search ends
    once its step promises less than `noise`.
    """

    def evaluate(points: Array) -> tuple[Array, Array]:
        batch = torch.from_numpy(points).to(device)
        values, gradients = density.evaluate(batch, gradient=True, hasty=hasty)
        assert gradients is not None
        return values.cpu().numpy(), gradients.cpu().numpy()

    device = starts.device
    x = starts.cpu().numpy().copy()
    runs, dim = x.shape
    value, gradient = evaluate(x)
    first = np.eye(dim) if covariance is None else covariance.cpu().numpy()
    inverse = np.broadcast_to(first, (runs, dim, dim)).copy()
    reach = np.sqrt(inverse.trace(axis1=1, axis2=2))
    length = np.ones(runs)
    arrived = np.zeros(runs, dtype=bool)
    earlier = np.full(runs, -np.inf)
    live = np.flatnonzero(np.isfinite(value))
    with np.errstate(all="ignore"):
        for iteration in range(iterations):
            if iteration % STALL_ITERATIONS == 0:
                stalled = value[live] < earlier[live] + STALL_NATS
                arrived[live[stalled]] = True
                live, earlier = live[~stalled], value.copy()
            if not len(live):
                break
            g, h = gradient[live], inverse[live]
            direction = (h @ g[:, :, None])[:, :, 0]
            promise = (g * direction).sum(1)
            norm = np.sqrt((direction * direction).sum(1))
            t = np.fmin(length[live], reach[live] / norm)
            t = np.fmin(t, ((stride + abs(x[live]) / 2) / abs(direction)).min(1))
            step = t[:, None] * direction
            new_value, new_gradient = evaluate(x[live] + step)

            gain, slope = new_value - value[live], t * promise
            accept = gain >= ARMIJO * slope
            change = g - new_gradient
            curvature = (step * change).sum(1)
            curved = curvature > (1 - CURVATURE) * slope
            update = accept & (curvature > 0) & np.isfinite(1 / curvature)
            moved = live[accept]
            x[moved] += step[accept]
            value[moved], gradient[moved] = new_value[accept], new_gradient[accept]
            reach[moved] = np.maximum(reach[moved], STEP_GROWTH * (t * norm)[accept])
            inverse[live[update]] = _bfgs(h[update], step[update], change[update])

            # The maximum of the parabola through the last two points, kept within [0.1, 0.5].
            shrink = np.fmin(0.5, np.fmax(0.1, slope / (2 * (slope - gain))))
            grown = np.where(curved, 1.0, np.maximum(1.0, t * EXTRAPOLATION))
            length[live] = np.where(accept, grown, t * shrink)
            settled = (accept & curved & (promise < 2 * tolerance) & (gain < tolerance)) | (
                norm == 0
            )
            stuck = ~accept & ~(t * norm > SHORTEST_STEP * np.abs(x[live]).max(1))
            stuck |= ~accept & (abs(slope) < noise)
            arrived[live[settled | stuck]] = True
            live = live[~(settled | stuck)]
    return Ascent(*(torch.from_numpy(item).to(device) for item in (x, value, inverse, arrived)))


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    rho = 1 / (step * change).sum(1)[:, None]
    pulled = (inverse @ change[:, :, None])[:, :, 0]
    half = rho * ((1 + rho * (pulled * change).sum(1)[:, None]) * step / 2 - pulled)
    outer = step[:, :, None] * half[:, None, :]
    return inverse + outer + outer.transpose(0, 2, 1)
