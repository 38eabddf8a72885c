"""Readings of the gradient all around a mode, for the mass that lies off the lines of its scan."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import standard_normal
from otstan.maps.mixture import uniform
from otstan.potentials.quadratic import identity
from otstan.search.axes import named_values
from otstan.search.gaussian import DIFFERENCE_STEP
from otstan.search.origins import beyond, tail_origins, tail_span
from otstan.search.peaks import POLISHED_NATS, Peak
from otstan.search.scan import HIDDEN_NATS, MANY_NAMED, NAMED_REACH, ROUNDING, Scan
from otstan.search.survey import SERVED, Lead, whitened

# A sweep's points lie at any scale out to this many sd, except for this share in the mode's bulk.
SWEEP_REACH, BULK_SHARE, BULK_WIDENING = 1e6, 1 / 3, 1.5
# Newton's step from a point leads home if it ends within SERVED sd, and this share of the distance.
HOMING, RELAXATIONS = 1e-3, 4
# A slope is a sign of another mode if it is this many times the Gaussian's, or if it gains this
# many nats over the distance from the mode, going outward.
STEEP, OUTWARD_NATS = 2.0, 0.5
# A step has crossed something narrow if it falls this far short of what it should gain.
CROSSED_NATS = 2.0
# The curvature at a sign is measured over this share of its distance. The step that follows is at
# most so many times that distance in any direction.
NUDGE, LONGEST_LEAP = 1e-5, 2.0
# Signs mean nothing in a posterior that shows them at more than this share of the points.
QUIET_SHARE = 0.25
# A tail is heavy if it is this many sd long and has fallen by under this many nats an sd.
HEAVY_REACH, HEAVY_SLOPE = 1e3, 0.1
# On such a tail a slope is a sign if it departs from the usual power by this share.
ODD = 0.2
# An ascent in a tail begins with steps of this share of its distance.
TAIL_STEP = 0.03
# So many ridges become lines of the scan, if their mass may be within this many nats of the mode's.
MOST_RIDGES, RIDGE_NATS, PARALLEL, EXACTLY_PARALLEL = 3, 25.0, 0.999, 1 - 1e-8
# One ascent in so many is kept for each kind of strongest sign, and for the origins of heavy tails.
FEW = 6


def _strongest(signs: Tensor, count: int, *strengths: Tensor) -> list[int]:
    rows = signs.nonzero()[:, 0]
    ranked = (rows[own[rows].argsort(descending=True)[:count]] for own in strengths)
    return [row for own in ranked for row in own.tolist()]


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

    def _any(self, signs: Tensor) -> list[int]:
        rows = signs.nonzero()[:, 0]
        return rows[torch.randperm(len(rows), generator=self.job.generator)].tolist()

    def _some(self, signs: Tensor, most: int, *strengths: Tensor) -> list[int]:
        """Signs from all scales, and the strongest, since one mode's may outnumber another's."""
        self.quiet &= bool(signs.sum() <= QUIET_SHARE * len(signs))
        rows = _strongest(signs, most // FEW, *strengths) + self._any(signs)
        return list(dict.fromkeys(rows))[:most]

    def in_the_open(self, count: int, most: int) -> list[Lead]:
        """Move the parameters that have no wall, in coordinates where the peak is standard normal.

        Newton's step then leads to y + g. Where that is not home, the slope in that direction is
        compared with the Gaussian's. A gentler one is a tail, and the step is taken: it brings the
        other directions home, so that their slopes no longer drown the tail's. A step gains at
        least |g|²/2 unless it crosses something narrower than the peak, which is a sign as well.
        """
        if not self.open:
            return []
        eye = identity(self.peak.summit)[self.open]
        root = torch.linalg.qr(whitened(self.peak, eye).mT).R
        basis = torch.linalg.solve_triangular(root.mT, eye, upper=False)
        y = self._offsets(count, len(basis))
        g, values = torch.zeros_like(y), y.new_full((count,), -math.inf)
        live = torch.ones_like(values, dtype=torch.bool)
        crossed, before = torch.zeros_like(live), y.clone()
        for _ in range(RELAXATIONS):
            before[~crossed] = y[~crossed]
            promised = values + g.square().sum(1) / 2 - (HOMING * y).square().sum(1)
            y[live] += g[live]
            values[live], gradients = self._read(y[live] @ basis)
            crossed |= live & values.isfinite() & (values < promised - CROSSED_NATS)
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
        moves, log_masses = ends.where(heavy[:, None], y) @ basis, distances.log() - falls
        massive = tails & (log_masses > -RIDGE_NATS)
        if not self._add_ridges(moves[massive], log_masses[massive], PARALLEL):
            # A tail with no mass of its own may be a spike's, which lies on the same line.
            self._add_ridges(moves[heavy], distances[heavy], EXACTLY_PARALLEL)

        narrow = torch.cat([y[self._some(steep, most)], before[self._any(crossed)[: most // 3]]])
        leads = [self._curved(start, basis) for start in narrow]
        ways = (y / distances[:, None])[heavy] @ basis
        spread = TAIL_STEP**2 * ways.mT @ ways / max(len(ways), 1)
        gains = (y * g).sum(1)
        rows = self._some(tails & (gains > -OUTWARD_NATS), most, gains, log_masses)
        if heavy.any() and (few := most // FEW):
            # A lone heavy tail falls as one power of the distance, or less steeply near an axis.
            power = -(ends * g).sum(1)[heavy].median()
            odd = tails & (falls < 2 * power * distances.log()) & (abs(gains + power) > ODD * power)
            rows += (oddest := _strongest(odd, few, gains, -gains))
            leads += [self._curved(y[row], basis) for row in dict.fromkeys(oddest)]
            for origin in self._origins(ends[heavy], g[heavy], basis, power, few):
                leads.append((self.peak.summit + origin @ basis, self.covariance))
        for row in dict.fromkeys(rows):
            widened = self.covariance + distances[row] ** 2 * spread
            # From a narrow mode's far side, a long first step would land uphill and beyond it.
            widened /= g[row].square().sum().clamp(min=1) if gains[row] < 0 else 1
            leads.append((self.peak.summit + y[row] @ basis, widened))
        return leads

    def _curved(self, y: Tensor, basis: Tensor) -> Lead:
        """A sign, moved by Newton's step with its own curvature if that gains, and that curvature.

        With every curvature taken as downward, the step ends at the centre of a Gaussian and of a
        power's tail alike, even if a broader mode lies between.
        """
        distance = y.norm().clamp(min=1)
        nudges = NUDGE * distance * torch.cat([torch.zeros_like(y)[None], identity(y)])
        values, gradients = self._read((y + nudges) @ basis)
        g = gradients @ basis.mT
        precision = ((g[0] - g[1:]) / (NUDGE * distance)).nan_to_num(0, 0, 0)
        curvatures, vectors = torch.linalg.eigh(precision / 2 + precision.mT / 2)
        slopes, ways = g[0] @ vectors, vectors.mT @ basis
        least = (slopes.abs() / (LONGEST_LEAP * distance)).clamp(min=distance**-2)
        variances = 1 / curvatures.abs().maximum(least).clamp(max=SWEEP_REACH**2)
        leap = y @ basis + slopes * variances @ ways
        move = leap if self._read(leap[None])[0] > values[0] else y @ basis
        return self.peak.summit + move, self.covariance + ways.mT * (variances - 1) @ ways

    def _origins(
        self, y: Tensor, g: Tensor, basis: Tensor, power: Tensor, most: int
    ) -> list[Tensor]:
        """Of the tails at like distances, and of those beyond the readings with the oddest powers.

        The peak's own tail departs from its power as the inverse square of the distance.
        """
        span, distances = tail_span(y), y.norm(dim=1)
        oddest = (abs((y * g).sum(1) + power) * distances.square()).argsort(descending=True)[:most]
        near = beyond(y[oddest], span, self.job.generator)
        slopes, order = torch.zeros_like(near), distances.argsort(descending=True)
        for _ in range(RELAXATIONS):
            near = near + slopes
            slopes = self._read(near @ basis)[1] @ basis.mT
        return tail_origins(y[order], g[order], span, most) + tail_origins(near, slopes, span, most)

    def _add_ridges(self, moves: Tensor, ranks: Tensor, parallel: float) -> bool:
        """Scan the lines through the first points in rank, for plateaus and slabs that are rotated.

        Returns whether any was new: its cosine with every line so far is below `parallel`.
        """
        ways = whitened(self.peak, moves)
        distances = ways.norm(dim=1)
        ways = ways / distances[:, None]
        steps: list[Tensor] = []
        new = (ways @ whitened(self.peak, self.scan.steps).mT).abs().amax(1) < parallel
        while len(steps) < MOST_RIDGES and new.any():
            along = (ways @ ways[ranks.where(new, -math.inf).argmax()]).abs() > PARALLEL
            # The farthest point gives the direction best.
            row = (distances * along).argmax()
            steps.append(moves[row] / distances[row])
            new &= ~along
        if steps:
            self.scan.extend(torch.stack(steps))
        return bool(steps)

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
        for row in self._some(gains > HIDDEN_NATS, most, gains):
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
        if not len(moves):
            return []
        nudges = DIFFERENCE_STEP * steps * (moves != 0)
        for move, nudge, crest, widths in zip(
            moves, nudges, *self._spikes(moves, nudges), strict=True
        ):
            if crest:
                held = self._spikes(move.expand(len(summit), -1), nudge.diag())[0]
                widths = widths.minimum(nudge.where(held, math.inf))
            if widths.isfinite().any():
                leads.append(self._narrowed(move * widths.isfinite(), widths))
        return leads

    def _spikes(self, moves: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
        """Which places stand above their nudges, and each parameter's width in any wider spike.

        That is read from its own slopes, so what the other parameters meet there cannot hide it.
        """
        values, gradients = self._read(torch.cat([moves, moves + nudges, moves - nudges]))
        values, (slopes, ahead, behind) = values.view(3, -1), gradients.chunk(3)
        usual = torch.cholesky_solve(nudges.mT, self.peak.gaussian.scale).mT
        rises = (values[0] - values[1:].mean(0)).nan_to_num(0, 0, 0)
        floor = POLISHED_NATS + STEEP * (usual * nudges).sum(1) + ROUNDING * values[0].abs()
        widths = (((behind - ahead) / 2 - usual) / nudges).rsqrt()
        narrow = (widths > 0) & (STEEP * widths < self.scan.steps.diagonal())
        return rises > floor, widths.where(narrow & (slopes.abs() * widths < SERVED), math.inf)
