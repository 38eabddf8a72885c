"""From scans to starts, to components, and to doubts."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import standard_normal
from otstan.maps.mixture import uniform
from otstan.potentials.quadratic import identity
from otstan.search.axes import named_values
from otstan.search.gaussian import DIFFERENCE_STEP, factor_of, laplace
from otstan.search.peaks import POLISHED_NATS, SAME_MODE, Peak, spanning
from otstan.search.scan import BESIDE, HIDDEN_NATS, MANY_NAMED, NAMED_REACH, ROUNDING, Scan
from otstan.targets.ascent import ascend
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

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
# Without a mode's Gaussian, so many axes are scanned, and a spot counts if it holds this share of
# its line's mass.
MOST_AXES, STRAY_SHARE = 24, 0.005
# A shoulder is apart from the centre if the mass between them dips by this many nats.
STRAY_VALLEY = 0.5
# A sweep's points lie at any scale out to this many sd, except for this share in the mode's bulk.
SWEEP_REACH, BULK_SHARE, BULK_WIDENING = 1e6, 1 / 3, 1.5
# Newton's step from a point leads home if it ends within SERVED sd, and this share of the distance.
HOMING, RELAXATIONS = 1e-3, 4
# A slope is a sign of another mode if it is this many times the Gaussian's, or if it gains this
# many nats over the distance from the mode, going outward.
STEEP, OUTWARD_NATS = 2.0, 0.5
# Signs mean nothing in a posterior that shows them at more than this share of the points.
QUIET_SHARE = 0.25
# A tail is heavy if it is this many sd long and has fallen by under this many nats an sd.
HEAVY_REACH, HEAVY_SLOPE = 1e3, 0.1
# An ascent in a tail begins with steps of this share of its distance.
TAIL_STEP = 0.03
# So many ridges become lines of the scan, if their mass may be within this many nats of the mode's.
MOST_RIDGES, RIDGE_NATS, PARALLEL = 3, 25.0, 0.999

Lead = tuple[Tensor, Tensor]
"""A start, and a guess of the covariance there."""


def scan_peak(density: Density, peak: Peak) -> Scan:
    """Along every axis, and the directions in which the parameters move together most."""
    gaussian, widths = peak.gaussian, peak.gaussian.widths()
    vectors, sizes, _ = torch.linalg.svd(gaussian.scale / widths[:, None])
    main = vectors.mT[:MAIN_DIRECTIONS][sizes[:MAIN_DIRECTIONS].square() > MAIN_VARIANCE]
    lines = torch.cat([identity(widths), main]) * widths
    lengths = _whitened(peak, lines).norm(dim=1)
    return Scan(density, peak.summit, lines / lengths[:, None], list(range(density.dim)))


def _whitened(peak: Peak, moves: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(peak.gaussian.scale, moves.mT, upper=False).mT


def _spreads(peak: Peak, scan: Scan, line: int) -> tuple[Tensor, Tensor]:
    """The peak's covariance given the position along a line, and that of one step along it."""
    scale, step = peak.gaussian.scale, scan.steps[line]
    normal = step @ scale if line < len(scan.axes) else _whitened(peak, step[None])[0]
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


class Sweep:
    """Single readings of the gradient all around a peak, for the modes that lie off its lines.

    Many parameters move at once, so a reading serves them all, and only those that the peak cannot
    explain are climbed from.
    """

    def __init__(self, job: Job, peak: Peak, scan: Scan) -> None:
        self.job, self.peak, self.scan = job, peak, scan
        axes = range(job.density.dim)
        self.open = [axis for axis in axes if scan.is_open(axis)]
        self.walled = [axis for axis in axes if axis not in self.open]
        self.covariance = peak.gaussian.scale @ peak.gaussian.scale.mT
        self.heavy = False
        """Whether a tail falls as a power of the distance."""
        self.quiet = True
        """Whether the peak explains most readings, so that more of them could show something."""

    def _read(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        points = self.peak.summit + moves
        values, gradients = self.job.density.evaluate(points, gradient=True, hasty=True)
        assert gradients is not None
        return values, gradients

    def _offsets(self, count: int, dim: int) -> Tensor:
        like, generator = self.peak.summit, self.job.generator
        ranks = (torch.arange(count).to(like) + uniform(count, like, generator)) / count
        powers = ((ranks - BULK_SHARE) / (1 - BULK_SHARE)).clamp(min=0)
        noise = standard_normal(count, dim, generator).to(like.device)
        return BULK_WIDENING * SWEEP_REACH ** powers[:, None] * noise

    def _some(self, signs: Tensor, most: int) -> list[int]:
        """Signs from all scales, since one mode's may outnumber another's."""
        self.quiet &= bool(signs.sum() <= QUIET_SHARE * len(signs))
        rows = signs.nonzero()[:, 0]
        return rows[torch.randperm(len(rows), generator=self.job.generator)[:most]].tolist()

    def in_the_open(self, count: int, most: int) -> list[Lead]:
        """Move the parameters that have no wall, in coordinates where the peak is standard normal.

        Newton's step then leads to y + g. Where that is not home, the slope in that direction is
        compared with the Gaussian's. A gentler one is a tail, and the step is taken: it brings the
        other directions home, so that their slopes no longer drown the tail's.
        """
        if not self.open:
            return []
        eye = identity(self.peak.summit)[self.open]
        root = torch.linalg.qr(_whitened(self.peak, eye).mT).R
        basis = torch.linalg.solve_triangular(root.mT, eye, upper=False)
        y = self._offsets(count, len(basis))
        g, values = torch.zeros_like(y), y.new_full((count,), -math.inf)
        live = torch.ones_like(values, dtype=torch.bool)
        for _ in range(RELAXATIONS):
            y[live] += g[live]
            values[live], gradients = self._read(y[live] @ basis)
            g[live] = gradients @ basis.mT
            ends, distances = y + g, y.norm(dim=1)
            away = (ends.norm(dim=1) > SERVED + HOMING * distances) & values.isfinite()
            ratios = -(g * ends).sum(1) / (y * ends).sum(1)
            steep = away & (ratios.abs() > STEEP)
            live &= away & ~steep & (g.square().sum(1) > OUTWARD_NATS)
            if not live.any():
                break
        tails = away & ~steep
        falls = self.peak.value - values
        heavy = tails & (distances > HEAVY_REACH) & (falls < HEAVY_SLOPE * distances)
        self.heavy |= bool(heavy.any())
        self._add_ridges(y[tails] @ basis, (distances.log() - falls)[tails])

        leads = []
        for row in self._some(steep, most):
            # A Gaussian that is r times as wide as the peak first shows with a ratio of 1 / r.
            way = ends[row] / ends[row].norm() @ basis
            shrunk = self.covariance - way.outer(way) * (1 - ratios[row].clamp(-1e6, 1e6) ** -2)
            leads.append((self.peak.summit + y[row] @ basis, shrunk))
        ways = (y / distances[:, None])[heavy] @ basis
        spread = TAIL_STEP**2 * ways.mT @ ways / max(len(ways), 1)
        for row in self._some(tails & ((y * g).sum(1) > -OUTWARD_NATS), most):
            widened = self.covariance + distances[row] ** 2 * spread
            leads.append((self.peak.summit + y[row] @ basis, widened))
        return leads

    def _add_ridges(self, moves: Tensor, log_masses: Tensor) -> None:
        """Scan the lines through the heaviest points, for plateaus and slabs that are rotated."""
        ways = _whitened(self.peak, moves)
        distances = ways.norm(dim=1)
        ways = ways / distances[:, None]
        steps: list[Tensor] = []
        new = (ways @ _whitened(self.peak, self.scan.steps).mT).abs().amax(1) < PARALLEL
        while len(steps) < MOST_RIDGES and (new & (log_masses > -RIDGE_NATS)).any():
            along = (ways @ ways[log_masses.where(new, -math.inf).argmax()]).abs() > PARALLEL
            # The farthest point gives the direction best.
            row = (distances * (along & (log_masses > -RIDGE_NATS))).argmax()
            steps.append(moves[row] / distances[row])
            new &= ~along
        if steps:
            self.scan.extend(torch.stack(steps))

    def between_walls(self, count: int, most: int) -> list[Lead]:
        """Move the other parameters, mostly logarithms, and see if any slopes outward."""
        if not self.walled:
            return []
        summit, generator = self.peak.summit, self.job.generator
        sizes = self._offsets(count, len(self.walled)) * self.scan.steps.diagonal()[self.walled]
        sizes[::2] = sizes[::2].abs()
        moves = summit.new_zeros(count, len(summit))
        moves[:, self.walled] = sizes.sign() * sizes.abs().log1p()
        for axis in self.walled:
            if self.scan.axes[axis].bounded:
                even = uniform(count, summit, generator).logit() - summit[axis]
                moves[::4, axis], moves[1::4, axis] = even[::4], even[1::4]
        gains, axes = (self._read(moves)[1] * moves).max(1)
        leads = []
        for row in self._some(gains > HIDDEN_NATS, most):
            # The other parameters go home, unless the slope needs them.
            each = moves[row] * (1 - identity(summit)[self.walled])
            slopes = (self._read(each)[1] * each)[:, axes[row]]
            move = torch.zeros_like(summit)
            move[self.walled] = moves[row, self.walled] * (slopes < gains[row] / 2)
            widths = (move.abs() / gains[row]).where(move != 0, math.inf)
            leads.append(self._narrowed(move, widths))
        return leads

    def _narrowed(self, move: Tensor, widths: Tensor) -> Lead:
        factors = (widths / self.peak.gaussian.widths()).clamp(max=1)
        return self.peak.summit + move, self.covariance * factors.outer(factors)

    @np.errstate(all="ignore")
    def at_named_places(self) -> list[Lead]:
        """Spikes that need several parameters at one value, as that of a group at zero does."""
        summit, named = self.peak.summit, named_values(self.job.density)
        named, steps = named[abs(named).argsort()[: 2 * MANY_NAMED]], self.scan.steps.diagonal()
        places = summit.new_tensor(np.array([axis.places(named) for axis in self.scan.axes]).T)
        moves = (places - summit).where((places - summit).abs() < NAMED_REACH * steps, 0.0)
        moves, leads = moves[(moves != 0).sum(1) > 1], []
        nudges = DIFFERENCE_STEP * steps * (moves != 0)
        for row in self._is_crest(moves, nudges).nonzero()[:, 0].tolist():
            held = self._is_crest(moves[row].expand(len(summit), -1), nudges[row].diag())
            leads.append(self._narrowed(moves[row] * held, nudges[row].where(held, math.inf)))
        return leads

    def _is_crest(self, moves: Tensor, nudges: Tensor) -> Tensor:
        if not len(moves):
            return moves[:, 0].bool()
        values = self._read(torch.cat([moves, moves + nudges, moves - nudges]))[0].view(3, -1)
        rises = (values[0] - values[1:].mean(0)).nan_to_num(0, 0, 0)
        return rises > POLISHED_NATS + ROUNDING * values[0].abs()


def _explained(peaks: list[Peak], point: Tensor, value: float) -> bool:
    known = torch.cat([peak.log_mass + peak.gaussian.log_prob(point[None]) for peak in peaks])
    return bool(known.logsumexp(0) > value - EXPLAINED_NATS)


def new_shoulders(job: Job, scan: Scan, peak: Peak, peaks: list[Peak]) -> list[Peak]:
    """Components for the mass that has no summit."""
    found: list[Peak] = []
    heaviest = max(known.log_mass for known in peaks)
    floor = heaviest - (peak.log_mass - peak.value) - SHOULDER_NATS
    spots = [spot for spot in scan.shoulders() if spot.width > SERVED and spot.log_mass > floor]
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
    rows = _whitened(peak, torch.cat([step[None], factor.mT]))
    across = torch.linalg.qr(rows[:1].mT, mode="complete").Q[:, 1:]
    _, sizes, vectors = torch.linalg.svd(rows[1:] @ across, full_matrices=False)
    return torch.cat([step[None], sizes[:, None] * vectors @ across.mT @ peak.gaussian.scale.mT])


def _smallest_variables(density: Density) -> list[int]:
    columns = density.layout.columns[: density.layout.parameter_count]
    variables = [variable_of(column) for column in columns]
    sizes = Counter(variables)
    # A constrained type has more columns than coordinates, which shifts those after it. The last
    # variables are then found by counting from the end.
    spare = len(columns) - density.dim
    order = sorted(range(len(columns)), key=lambda column: sizes[variables[column]])
    places = (place for column in order for place in (column, column - spare))
    return list(dict.fromkeys(p for p in places if 0 <= p < density.dim))


def scan_point(density: Density, point: Tensor, indices: list[int] | None = None) -> Scan:
    """Where no Gaussian is known: along the globals' axes, or those of the smallest variables."""
    indices = (indices or _smallest_variables(density))[:MOST_AXES]
    axes = point.new_zeros(len(indices), density.dim)
    for row, index in enumerate(indices):
        axes[row, index] = 1
    nudges = torch.cat([torch.zeros_like(axes[:1]), DIFFERENCE_STEP * axes])
    gradients = density.with_gradient(point + nudges)[1]
    curvatures = ((gradients[0] - gradients[1:]) * axes).sum(1) / DIFFERENCE_STEP
    return Scan(density, point, axes * curvatures.rsqrt().nan_to_num(1, 1, 1)[:, None], indices)


def strays(scan: Scan) -> list[Tensor]:
    """On each line, a point that holds mass apart from the centre's, if there is one."""
    spots = [spot for spot in scan.shoulders() if spot.valley > STRAY_VALLEY]
    for spot in scan.crests():
        # A spike this near the centre has no valley before it.
        if spot.valley > POLISHED_NATS or (abs(spot.offset) < 1 and spot.width < BESIDE / 2):
            spots.append(spot)
    heavy = [s for s in spots if s.log_mass > scan.log_mass(s.line) + math.log(STRAY_SHARE)]
    best = {spot.line: spot for spot in sorted(heavy, key=lambda spot: spot.log_mass)}
    return [scan.point(spot.line, spot.offset) for spot in best.values()]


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
