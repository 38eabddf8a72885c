"""From scans to starts, to components, and to doubts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.job import Job
from otstan.potentials.quadratic import identity
from otstan.search.axes import read_axes
from otstan.search.gaussian import DIFFERENCE_STEP, factor_of, laplace
from otstan.search.peaks import POLISHED_NATS, SAME_MODE, Peak, spanning
from otstan.search.scan import BESIDE, Scan, Spot
from otstan.targets.ascent import ascend
from otstan.targets.density import Density
from otstan.targets.layout import MOST_AXES

MAIN_DIRECTIONS = 2
# A direction is a main one if its variance is this many times that of independent coordinates.
MAIN_VARIANCE = 1.2
MOST_STARTS = 32
# Known components explain a point if they give it its density to within this many nats.
EXPLAINED_NATS = 2.0
# The other parameters may have to move before a shoulder shows its mass, so it is examined if it is
# within this many nats of the heaviest mode. It is kept if it then holds this share.
SHOULDER_NATS, SHOULDER_SHARE = 50.0, 1e-4
MOST_SHOULDERS, SHOULDER_ITERATIONS, SHOULDER_TOLERANCE = 8, 30, 0.01
# The proposal's own widenings serve anything within this many sd.
SERVED = 4.0
# Without a mode's Gaussian, a spot counts if it holds this share of its line's mass, or adds as
# much to the variance as that share would at this many sd.
STRAY_SHARE, STRAY_REACH = 0.005, 5.0
# A ledge is examined if it holds this share of its line's mass, by the same rule. The proposal's
# heavy tails are split among all axes, and may put no point on it.
LEDGE_SHARE = 0.002
# A shoulder is apart from the centre if the mass between them dips by this many nats.
STRAY_VALLEY = 0.5

Lead = tuple[Tensor, Tensor]
"""A start, and a guess of the covariance there."""


def scan_peak(density: Density, peak: Peak) -> Scan:
    """Along every axis, and the directions in which the parameters move together most."""
    gaussian, widths = peak.gaussian, peak.gaussian.widths()
    vectors, sizes, _ = torch.linalg.svd(gaussian.scale / widths[:, None])
    main = vectors.mT[:MAIN_DIRECTIONS][sizes[:MAIN_DIRECTIONS].square() > MAIN_VARIANCE]
    lines = torch.cat([identity(widths), main]) * widths
    lengths = whitened(peak, lines).norm(dim=1)
    return Scan(density, peak.summit, lines / lengths[:, None], list(range(density.dim)))


def whitened(peak: Peak, moves: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(peak.gaussian.scale, moves.mT, upper=False).mT


def _spreads(peak: Peak, scan: Scan, line: int) -> tuple[Tensor, Tensor]:
    """The peak's covariance given the position along a line, and that of one step along it."""
    scale, step = peak.gaussian.scale, scan.steps[line]
    normal = step @ scale if line < len(scan.axes) else whitened(peak, step[None])[0]
    normal = normal / normal.norm()
    across = scale - (scale @ normal).outer(normal)
    return across @ across.mT, step.outer(step)


def new_starts(scan: Scan, peak: Peak, peaks: list[Peak]) -> list[Lead]:
    """The crests that are no known peak."""
    leads = []
    for spot in scan.crests():
        point = scan.point(spot.line, spot.offset)
        near = (p for p in peaks if not p.is_below(spot.value))
        if not any(p.distance(point[None]) < 2 * SAME_MODE for p in near):
            across, along = _spreads(peak, scan, spot.line)
            leads.append((point, across + spot.width**2 * along))
        if len(leads) == MOST_STARTS:
            break
    return leads


def _explained(peaks: list[Peak], point: Tensor, value: float) -> bool:
    known = torch.cat([peak.log_mass + peak.gaussian.log_prob(point[None]) for peak in peaks])
    return bool(known.logsumexp(0) > value - EXPLAINED_NATS)


def new_shoulders(job: Job, scan: Scan, peak: Peak, peaks: list[Peak]) -> list[Peak]:
    """Components for the mass that has no summit."""
    found: list[Peak] = []
    heaviest = max(known.log_mass for known in peaks)
    floor = heaviest - (peak.log_mass - peak.value) - SHOULDER_NATS
    spots = [spot for spot in scan.shoulders() if spot.width > SERVED and spot.log_mass > floor]
    spots += [
        spot
        for spot in scan.ledges()
        if _counts(spot, spot.log_mass - scan.log_mass(spot.line), LEDGE_SHARE)
    ]
    tried = 0
    for spot in spots:
        point, step = scan.point(spot.line, spot.offset), scan.steps[spot.line]
        if _explained(peaks + found, point, spot.value):
            continue
        if (tried := tried + 1) > MOST_SHOULDERS:
            break
        across, along = _spreads(peak, scan, spot.line)
        end = ascend(
            job.density, point[None], SHOULDER_ITERATIONS, across, SHOULDER_TOLERANCE, hasty=True
        )
        point, value = end.points[0], float(end.values[0])
        if _explained(peaks + found, point, value):
            continue
        factor = laplace(job.density, point, factor_of(end.covariances[0] + along))[0]
        shoulder = spanning(job.density, point, value, _beside(peak, spot.width * step, factor))
        if shoulder.log_mass > heaviest + math.log(SHOULDER_SHARE):
            found.append(shoulder)
    return found


def _beside(peak: Peak, step: Tensor, factor: Tensor) -> Tensor:
    """`step`, and the principal axes of a covariance's factor across it."""
    rows = whitened(peak, torch.cat([step[None], factor.mT]))
    across = torch.linalg.qr(rows[:1].mT, mode="complete").Q[:, 1:]
    _, sizes, vectors = torch.linalg.svd(rows[1:] @ across, full_matrices=False)
    return torch.cat([step[None], sizes[:, None] * vectors @ across.mT @ peak.gaussian.scale.mT])


@np.errstate(all="ignore")
def unit_point(density: Density, device: torch.device) -> Tensor:
    """The origin, but with any small variable between zero and a far bound put at one.

    A scale that is declared up to 100 is then where it would be without that bound, and not at 50.
    If the density fails there or a little below, the origin is left as it is.
    """
    point = torch.zeros(density.dim, dtype=torch.float64, device=device)
    for axis in read_axes(density, point, density.layout.smallest_first(density.dim)[:MOST_AXES]):
        below, one = axis.places(np.array([-1.0, 1.0]))
        if axis.bounded and math.isnan(below) and -math.inf < one < 0:
            point[axis.index] = one
    if (
        point.any()
        and not density.hastily(torch.stack([point, point + point.sign()])).isfinite().all()
    ):
        return torch.zeros_like(point)
    return point


def scan_point(
    density: Density, point: Tensor, indices: list[int] | None = None, extra: int = 0
) -> Scan:
    """Where no Gaussian is known: along the globals' axes, or those of the smallest variables."""
    indices = (indices or density.layout.smallest_first(density.dim))[:MOST_AXES]
    axes = point.new_zeros(len(indices), density.dim)
    for row, index in enumerate(indices):
        axes[row, index] = 1
    nudges = torch.cat([torch.zeros_like(axes[:1]), DIFFERENCE_STEP * axes])
    gradients = density.with_gradient(point + nudges)[1]
    curvatures = ((gradients[0] - gradients[1:]) * axes).sum(1) / DIFFERENCE_STEP
    steps = axes * curvatures.rsqrt().nan_to_num(1, 1, 1)[:, None]
    return Scan(density, point, steps, indices, extra)


def _counts(spot: Spot, log_share: float, share: float) -> bool:
    """Far out, a light spot counts for what it adds to the variance."""
    least = max(SHOULDER_SHARE, share * min(1, (STRAY_REACH / max(abs(spot.offset), 1)) ** 2))
    return log_share > math.log(least)


def strays(scan: Scan, crest_share: float = STRAY_SHARE) -> list[Tensor]:
    """On each line, the heaviest crest and shoulder that hold mass apart from the centre's."""

    def apart(shoulder: Spot) -> bool:
        return scan.valley(shoulder, in_mass=True) > STRAY_VALLEY

    def distinct(crest: Spot) -> bool:
        # A spike this near the centre has no valley before it.
        spike = abs(crest.offset) < 1 and crest.width < BESIDE / 2
        return spike or scan.valley(crest) > POLISHED_NATS

    wholes, places = list(map(scan.log_mass, range(len(scan.steps)))), []
    # A crest's width is an sd, and a shoulder's the whole of it.
    for spots, more, share, is_stray in (
        (scan.crests(), math.log(2 * math.pi) / 2, crest_share, distinct),
        (scan.shoulders(), 0.0, STRAY_SHARE, apart),
    ):
        heavy = [s for s in spots if _counts(s, s.log_mass + more - wholes[s.line], share)]
        best = {s.line: s for s in sorted(filter(is_stray, heavy), key=lambda s: s.log_mass)}
        places += [(spot.line, spot.offset) for spot in best.values()]
    return [scan.point(*place) for place in dict.fromkeys(places)]


@dataclass(frozen=True)
class Extent:
    """What the scans of one search add up to."""

    axes: int
    reaches: dict[str, float]
    """By variable, in sd from the heaviest mode."""
    rounded: list[str]
    """The parameters that have mass where they round to a bound."""

    @classmethod
    def of(cls, scans: list[Scan]) -> Extent | None:
        if not scans:
            return None
        rounded = dict.fromkeys(name for scan in scans for name in scan.rounded())
        return cls(len(scans[0].axes), scans[0].reaches(), list(rounded))
