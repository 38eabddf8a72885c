"""From the end of an ascent to a mode: its Gaussian, its mass, and whether it is new."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from otstan.correction.weights import weigh
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import triangular
from otstan.maps.proposal import Defensive
from otstan.potentials.quadratic import identity
from otstan.search.gaussian import UNINFORMED_SCALE, factor_of, gaussian_rounds, laplace
from otstan.targets.ascent import Ascent, ascend
from otstan.targets.density import Density

# A point within this many sd of a peak, or uphill all the way to it, belongs to that peak.
SAME_MODE = 0.5
CHORD = (0.05, 0.15, 0.3, 0.5, 0.75)
POLISHES, POLISHED_NATS = 4, 0.01
# One Laplace sd from a smooth peak the density has dropped by half a nat. If it has dropped by
# less than this, the curvature belongs to a kink and says nothing of the mass.
SMALLEST_DROP = 0.05
# If by more than this, the differences may have stepped over a spike, and finer ones are tried.
LARGEST_DROP, FINER = 2.0, 1e-5
# A spike stands this many nats above its slab, and has this many nats less volume.
SPIKE_NATS = 0.5
# Where curvature misleads, a width is read from where the density has fallen as a Gaussian's does
# at SPAN sd. Bisection finds that place to 1%, within this factor of the guess.
SPAN, SPAN_RANGE, SPAN_HALVINGS = 2.0, 1e12, 13
ROUNDS = 12
MASS_POINTS, FEWEST_EFFECTIVE, MISPLACED = 256, 8, 15.0


@dataclass(frozen=True, eq=False)
class Peak:
    summit: Tensor
    value: float
    gaussian: TransportMap
    log_mass: float

    def distance(self, points: Tensor) -> Tensor:
        """From the summit, in sd."""
        return self.gaussian.whiten(points - self.summit + self.gaussian.center).norm(dim=1)

    def is_below(self, value: float) -> bool:
        """Whether a summit of this height is another one, however near: a spike on this peak."""
        return value > self.value + SPIKE_NATS


def chord(points: Tensor, end: Tensor) -> Tensor:
    """Where to look for a valley on the way to `end`, along a new first dimension."""
    return points.lerp(end, points.new_tensor(CHORD).view(-1, *[1] * points.ndim))


def climbs_to(job: Job, peaks: list[Peak], point: Tensor, value: float) -> bool:
    """Whether no valley lies on the line from `point` to the nearest peak that is not below it.

    On the way down to a lower peak, a heavy tail can hide the valley until the last few sd.
    """
    if not (peaks := [peak for peak in peaks if not peak.is_below(value)]):
        return False
    peak = min(peaks, key=lambda peak: float(peak.distance(point[None])))
    if peak.distance(point[None]) < SAME_MODE:
        return True
    lowest = job.density(chord(point, peak.summit)).min()
    return bool(lowest > min(value, peak.value) - POLISHED_NATS)


def is_known(job: Job, peaks: list[Peak], found: Peak) -> bool:
    center, volume = found.gaussian.center[None], found.gaussian.scale_log_det() + SPIKE_NATS
    peaks = [p for p in peaks if not p.is_below(found.value) or p.gaussian.scale_log_det() < volume]
    if any(peak.gaussian.whiten(center).norm() < 2 * SAME_MODE for peak in peaks):
        return True
    return climbs_to(job, peaks, found.summit, found.value)


def find_peak(job: Job, runs: Ascent, index: int, iterations: int) -> Peak | None:
    """The peak that a run was heading for; None if it climbs without end, as in a funnel.

    BFGS stops early when scales are far apart, so it is restarted with the true curvature.
    """
    density = job.density
    point, factor = runs.points[index], factor_of(runs.covariances[index])
    for _ in range(POLISHES):
        factor, peaked = laplace(density, point, factor)
        values, gradients = density.with_gradient(point[None])
        value = float(values)
        if float((gradients @ factor).square().sum()) / 2 < POLISHED_NATS:
            drops = _drops(density, point, value, factor)
            smooth = peaked and drops.min() >= SMALLEST_DROP
            if drops.max() > LARGEST_DROP and (smooth or drops.isfinite().all()):
                finer, peaked = laplace(density, point, FINER * factor)
                if peaked and (own := _drops(density, point, value, finer)).min() > SMALLEST_DROP:
                    # Even the rounding of a spike's own slope spoils differences that leave it.
                    smooth = smooth or own.max() <= LARGEST_DROP
                    factor, drops = finer, own
            if not smooth:
                break
            if drops.max() > LARGEST_DROP:
                # A plateau: it ends long before its slight curvature says.
                widths = factor.norm(dim=1)[:, None]
                vectors, sizes, _ = torch.linalg.svd(factor / widths)
                return spanning(density, point, value, (widths * vectors * sizes).mT)
            gaussian = TransportMap.gaussian(point, factor)
            volume = float(gaussian.scale_log_det()) + density.dim * math.log(2 * math.pi) / 2
            return Peak(point, value, gaussian, value + volume)
        again = ascend(density, point[None], iterations, factor @ factor.mT)
        if not again.arrived[0]:
            return None
        if again.values[0] < value + POLISHED_NATS:
            break
        point, factor = again.points[0], factor_of(again.covariances[0])
    return _irregular_peak(job, point, value)


def spanning(density: Density, point: Tensor, value: float, steps: Tensor) -> Peak:
    """The Gaussian that reaches as far as the density stays high, both ways along each step."""
    rays, logs = torch.cat([steps, -steps]), point.new_zeros(2 * len(steps))
    for halving in range(1, SPAN_HALVINGS + 1):
        high = density.hastily(point + logs.exp()[:, None] * rays) > value - SPAN**2 / 2
        logs += (2 * high - 1) * math.log(SPAN_RANGE) / 2**halving
    ahead, behind = logs.exp().chunk(2)
    scale = triangular(steps.mT * (ahead + behind) / (2 * SPAN))
    gaussian = TransportMap.gaussian(point + (ahead - behind) / 2 @ steps, scale)
    # Half a nat more is right both for a flat top and for a point one sd from a Gaussian's summit.
    volume = float(gaussian.scale_log_det()) + (len(point) * math.log(2 * math.pi) + 1) / 2
    return Peak(point, value, gaussian, value + volume)


def _drops(density: Density, point: Tensor, value: float, factor: Tensor) -> Tensor:
    """The fall in log density over one sd in each direction, averaged over both sides.

    A side that rises has met another mode, which says nothing of this one.
    """
    falls = value - density(point + torch.cat([factor.mT, -factor.mT]))
    return falls.clamp(min=0).view(2, -1).mean(0)


def _irregular_peak(job: Job, point: Tensor, value: float) -> Peak | None:
    """At a kink, a wall or a plateau, the Gaussian and the mass come from sampled points."""
    first = TransportMap.gaussian(point, UNINFORMED_SCALE * identity(point))
    rounds = list(islice(gaussian_rounds(job.density, first, job.generator), ROUNDS))
    pool = weigh(job.density, Defensive(rounds[-1]), MASS_POINTS, job.generator)
    # Deep in a funnel's neck an ascent also stops, but there no Gaussian settles or fits.
    if not pool.ess or (len(rounds) == ROUNDS and pool.ess < FEWEST_EFFECTIVE):
        return None
    return Peak(point, value, rounds[-1], pool.log_mass) if pool.divergence < MISPLACED else None
