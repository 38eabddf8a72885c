"""The affine class: a Gaussian fitted to the posterior's gradients."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.maps.matching import matched, triangular
from otstan.potentials.quadratic import identity
from otstan.targets.density import Density

# Finite differences step this far, in standard deviations.
DIFFERENCE_STEP = 1e-3
# One Laplace pass changes a variance by at most this factor; further passes finish the job.
LAPLACE_RANGE = 1e6
LAPLACE_PASSES = 4
# A precision within this factor of the guess it was measured with needs no further pass.
LAPLACE_SETTLED = 1e3

# The first scale where nothing is known. Rounds shrink it fast and grow it slowly.
UNINFORMED_SCALE = 0.1
ROUNDS = 24
POINTS_PER_DIMENSION, FEWEST_POINTS = 6, 96
# One round may at most double a standard deviation, shrink it tenfold, and move the mean by
# this many standard deviations, since the regression only speaks for where its points were.
PRECISION_RANGE = (0.25, 100.0)
LONGEST_MOVE = 3.0
# Converged when a full step promises less than this many nats, or this share of the misfit
# that no Gaussian can remove.
SETTLED_NATS, SETTLED_SHARE = 1e-4, 0.1
# In a funnel's neck the regression can point anywhere. A step that lowers the objective by more
# than this many nats, and one for each dimension, is taken again at this share of its length.
OVERSHOT_NATS, RETREAT = 10.0, 0.25

# Gradients say nothing of a wall, so when this share of the points fails, the Gaussian matches
# weighted moments instead, a little inflated, until that has gone smoothly for some rounds.
WALLED_SHARE, WALL_INFLATION, MATCHED_ROUNDS = 0.05, 1.3, 5

LOW_RANK_ROUNDS, LOW_RANK_PAIRS = 40, 96
# They end once so many in a row have each gained less than this many nats.
LOW_RANK_PATIENCE, LOW_RANK_GAIN = 4, 1.0


def factor_of(covariance: Tensor) -> Tensor:
    """A Cholesky factor of a covariance that rounding may have left indefinite."""
    scales = covariance.diagonal().abs().clamp(min=torch.finfo(covariance.dtype).tiny).sqrt()
    correlation = (covariance / scales / scales[:, None]).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(correlation)
    floor = torch.finfo(covariance.dtype).eps
    return scales[:, None] * triangular(vectors * values.abs().clamp(min=floor).sqrt())


def laplace(density: Density, point: Tensor, factor: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factor of the Laplace covariance at `point`, given a rough guess of it.

    Also says whether the density curves downward in every direction there.
    """
    peaked = False
    for _ in range(LAPLACE_PASSES):
        steps = torch.cat([torch.zeros_like(point)[None], DIFFERENCE_STEP * factor.mT])
        values, gradients = density.with_gradient(point + steps)
        precision = (gradients[0] - gradients[1:]) @ factor / DIFFERENCE_STEP
        # Finite gradients can still overflow here, far up the side of an exponential.
        if not (values.isfinite().all() and precision.square().sum().isfinite()):
            break
        curvatures, vectors = torch.linalg.eigh((precision + precision.mT) / 2)
        peaked = bool(curvatures[0] > 0)
        sizes = curvatures.abs().clamp(1 / LAPLACE_RANGE, LAPLACE_RANGE)
        factor = triangular(factor @ vectors * sizes.rsqrt())
        if sizes[0] * LAPLACE_SETTLED > 1 and sizes[-1] < LAPLACE_SETTLED:
            break
    return factor, peaked


def balanced_points(transport: TransportMap, pairs: int, generator: torch.Generator) -> Tensor:
    """Antithetic reference points with exactly the identity as covariance.

    Their odd moments vanish, so skew in the posterior adds no noise to the fitted curvature.
    """
    half = transport.reference(pairs, generator)
    half = torch.linalg.qr(half).Q * pairs**0.5
    return torch.cat([half, -half])


def _reweighted(transport: TransportMap, x: Tensor, values: Tensor) -> tuple[TransportMap, bool]:
    """Match the weighted points' moments, and say whether the weights needed no tempering."""
    ratios, power = values + x.square().sum(1) / 2, 1.0
    while (weights := (power * ratios).softmax(0)).square().sum() * len(x) > 3:
        power /= 4
    mean = weights @ x
    covariance = (x - mean).mT @ (weights[:, None] * (x - mean))
    # Few effective points say little of a covariance, so it moves only part of the way.
    doubt = (weights.square().sum() * transport.dim).clamp(max=1)
    covariance = covariance.lerp(identity(x) * covariance.diagonal().mean(), doubt)
    scale = transport.scale @ factor_of(WALL_INFLATION * covariance)
    return transport.replace(center=transport.unwhiten(mean[None])[0], scale=scale), power == 1


@dataclass(frozen=True)
class _Step:
    """A move and a change of scale, both in the whitened coordinates of `start`."""

    start: TransportMap
    objective: float
    move: Tensor
    vectors: Tensor
    stretches: Tensor

    def taken(self, share: float) -> TransportMap:
        root = self.start.scale @ self.vectors * self.stretches**share
        center = self.start.unwhiten(share * self.move[None])[0]
        return self.start.replace(center=center, scale=triangular(root))


def gaussian_rounds(
    density: Density, transport: TransportMap, generator: torch.Generator
) -> Iterator[TransportMap]:
    """Natural-gradient steps on the reverse KL, from one dense affine map to the next.

    By Stein's identity, regressing gradients on points gives the mean gradient and the mean
    Hessian, which is all that the step needs. A Gaussian posterior is recovered in one round.
    """
    pairs = max(FEWEST_POINTS, POINTS_PER_DIMENSION * transport.dim) // 2
    eye = identity(transport.center)
    rate, last, matched_rounds = 1.0, torch.inf, 0
    step, share = None, 1.0
    for _ in range(ROUNDS):
        x = balanced_points(transport, pairs, generator)
        values, gradients = density.with_gradient(transport.unwhiten(x))
        sound = values.isfinite()
        objective = float(values[sound].mean() + transport.scale_log_det())
        if step and objective < step.objective - OVERSHOT_NATS - transport.dim:
            share *= RETREAT
            transport = step.taken(share)
            yield transport
            continue
        step, share = None, min(1.0, 2 * share)
        x, gradients = x[sound], transport.whiten_gradient(gradients[sound])
        if len(x) <= transport.dim + 1 or not gradients.square().sum().isfinite():
            transport = transport.replace(scale=transport.scale / PRECISION_RANGE[1] ** 0.5)
            yield transport
            continue
        if len(x) < (1 - WALLED_SHARE) * len(values):
            transport, even = _reweighted(transport, x, values[sound])
            yield transport
            matched_rounds += even
            if matched_rounds == MATCHED_ROUNDS:
                return
            continue
        design = torch.cat([x, torch.ones_like(x[:, :1])], dim=1)
        solution = torch.linalg.solve(design.mT @ design, design.mT @ gradients)
        pull, precision = solution[-1], -(solution[:-1] + solution[:-1].mT) / 2
        promise = float(pull.square().sum() / 2 + (precision - eye).square().sum() / 4)
        # For a cubic error, the mean squared gradient is three times the log weights' variance.
        misfit = float((gradients - design @ solution).square().sum(1).mean()) / 3
        if promise > last:
            rate = max(rate / 2, 0.25)
        last = promise

        curvatures, vectors = torch.linalg.eigh(eye + rate * (precision - eye))
        move = vectors @ (rate * (pull @ vectors) / curvatures.clamp(min=PRECISION_RANGE[0]))
        move = move / (move.norm() / LONGEST_MOVE / transport.dim**0.5).clamp(min=1)
        stretches = curvatures.clamp(*PRECISION_RANGE).rsqrt()
        step = _Step(transport, objective, move, vectors, stretches)
        transport = step.taken(share)
        yield transport
        near = PRECISION_RANGE[0] * 2 < curvatures[0] and curvatures[-1] < 2
        if near and promise < SETTLED_NATS + SETTLED_SHARE * min(misfit, 1 + transport.dim / 10):
            return


def low_rank_rounds(
    density: Density, transport: TransportMap, generator: torch.Generator
) -> Iterator[tuple[TransportMap, Tensor]]:
    """The same job in many dimensions, at a cost linear in d.

    Yields each improvement, with log p - log q at its points.
    """
    best, rate, stale = -math.inf, 1.0, 0
    candidate = transport
    for _ in range(LOW_RANK_ROUNDS):
        half = transport.reference(LOW_RANK_PAIRS, generator)
        points, log_map = candidate.push(torch.cat([half, -half]))
        values, gradients = density.with_gradient(points)
        ratios = (values - log_map).clamp(min=-1e100)
        gain = float(ratios.mean()) - best
        stale = 0 if gain > LOW_RANK_GAIN else stale + 1
        if gain > 0:
            best, transport, rate = float(ratios.mean()), candidate, min(1.0, 2 * rate)
            yield transport, ratios
            if ratios.var() < SETTLED_NATS:
                return
            sound = values.isfinite()
            if sound.sum() < LOW_RANK_PAIRS or not gradients.square().sum().isfinite():
                candidate = transport.replace(scale=transport.scale / PRECISION_RANGE[1] ** 0.5)
                best = -math.inf
                continue
            shape = matched(transport, points[sound], gradients[sound], generator)
            move = shape.spread(shape.pull(gradients[sound].mean(0, keepdim=True)))[0]
        else:
            rate /= 4
        if stale == LOW_RANK_PATIENCE:
            return
        candidate = shape.replace(center=shape.center + rate * move)
