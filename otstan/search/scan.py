"""Reading the density along lines through a point, at every scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from otstan.search.axes import Array, Axis, mixes, named_values, read_axes, rounds_off
from otstan.targets.density import Density, as_array
from otstan.targets.layout import variable_of
from otstan.targets.noise import noisy

# Distances double out to 2^20 sd. Then they grow eightfold, to this many sd or units.
DOUBLINGS, STRIDE, FARTHEST = 20, 8.0, 1e7
EVEN_POINTS = 16
# Beyond this many sd a Gaussian has fallen by over TAIL_NATS, so a high value needs a second look.
FAR = 20.0
# A spike at a named place shows against points this many sd to either side. The nearest few within
# NAMED_REACH sd are read. If the program mixes densities, many are, at any distance.
BESIDE, NAMED_REACH, FEW_NAMED, MANY_NAMED = 0.2, 64.0, 4, 16
# A gap is halved while it may hide this many nats. Rounding may hide this share of a log density.
HIDDEN_NATS, ROUNDING = 2.0, 1e-6
# In a tail that has fallen by less than TAIL_NATS, as only a heavy one does, far less is a sign.
RIPPLE_NATS, TAIL_NATS = 0.02, 200.0
# The highest gaps go first. The halvings reach a spike 10^-12 as wide as its slab.
HALVINGS, GAPS_AT_ONCE = 40, 64
# Where the density fails, the edge is found to this share of its distance.
EDGE_PRECISION = 0.05
# An edge hides mass if the density there, times its distance, is this share of the line's mass.
# Under an exponential tail, 0.15% of the mass then lies beyond it.
EDGE_SHARE = 0.01
# At a kink the third derivative is this many times its median over so many gaps to either side.
# It must move a rise by so many nats. A soft one shows only between every so many readings.
KINK_RATIO, KINK_WINDOW, KINK_NATS, KINK_STRIDES = 10.0, 3, 0.5, (1, 6, 24)
# Over a gap of so few sd in the bulk, a smooth density is a parabola to well within RIPPLE_NATS.
SHORT_GAP, BULK = 0.05, 4.0
# So many sd out, a power of the distance has fallen by less than this, and a logistic by more.
HEAVY_AT, HEAVY_NATS = 24.0, 28.0
# Tails are compared at these distances, unless they have fallen by so many nats. They have one
# origin if two distances agree on it to within this many sd.
POWER_DISTANCES, POWER_NATS, AGREED = 2.0 ** np.arange(4, 13), 500.0, 1e-3


@dataclass(frozen=True)
class Spot:
    """A place on a line that may hold mass. Lengths are in the line's steps."""

    line: int
    offset: float
    width: float
    value: float

    @property
    def log_mass(self) -> float:
        return self.value + math.log(self.width)


class Scan:
    """The log density and its slope on lines through `center`, in order along each line.

    Each row of `steps` is one sd along a line. The first lines are the axes `indices`. Each line
    gets `extra` more readings, half in the bulk and half at all distances beyond.
    """

    def __init__(
        self, density: Density, center: Tensor, steps: Tensor, indices: list[int], extra: int = 0
    ) -> None:
        self.density, self.center, self.steps = density, center, steps[:0]
        shares = (np.arange(extra // 4) + 0.5) / max(extra // 4, 1)
        bulk = torch.from_numpy(shares).erfinv().numpy() * math.sqrt(2)
        self._extra = np.append(bulk, 2 ** (DOUBLINGS * shares))
        self.axes = read_axes(density, center, indices)
        self.lines = np.zeros(0, dtype=np.int64)
        self.offsets, self.values, self.slopes = np.zeros((3, 0))
        self.extend(steps)

    @np.errstate(all="ignore")
    def extend(self, steps: Tensor) -> None:
        """Read more lines."""
        first, self.steps = len(self.steps), torch.cat([self.steps, steps])
        self._begin(first)
        self._end_at_noise(first)
        self._read_origins(first)
        for _ in range(HALVINGS):
            gaps = self._open_gaps(first)
            if not len(gaps):
                break
            self._read(self.lines[gaps], (self.offsets[gaps] + self.offsets[gaps + 1]) / 2)

    def point(self, line: int, offset: float) -> Tensor:
        return self.center + offset * self.steps[line]

    def _begin(self, first: int) -> None:
        center, steps = self.center.cpu().numpy(), self.steps.cpu().numpy()
        named, grids = named_values(self.density), []
        limits = (math.inf, MANY_NAMED) if mixes(self.density) else (NAMED_REACH, FEW_NAMED)
        for line, step in enumerate(steps[first:], first):
            farthest = FARTHEST / min(1.0, abs(step).max())
            strides = math.ceil(math.log(farthest / 2**DOUBLINGS, STRIDE))
            out = np.cumprod([1.0] + [2.0] * DOUBLINGS + [STRIDE] * strides)
            grid = np.concatenate([-out, [0.0], out, self._extra, -self._extra])
            if line < len(self.axes):
                axis = self.axes[line]
                own = center[axis.index], step[axis.index]
                grid = np.append(grid, _special(axis, named, *own, *limits))
            grids.append(np.unique(grid))
        lines = np.repeat(range(first, len(steps)), list(map(len, grids)))
        self._read(lines, np.concatenate(grids))

    def _end_at_noise(self, first: int) -> None:
        """Drop each ray from the first far, high point whose value is only rounding error."""
        center = self.values[self.offsets == 0][0]
        high = (self.values > center - TAIL_NATS) & (self.lines >= first)
        far = np.flatnonzero((abs(self.offsets) >= FAR) & high)
        steps = self.steps[self.lines[far].tolist()]
        points = self.center + self.center.new_tensor(self.offsets[far])[:, None] * steps
        faulty = noisy(self.density, points, self.center.new_tensor(self.values[far]))
        keep = np.ones(len(self.lines), dtype=bool)
        for i in far[faulty.cpu().numpy()]:
            keep &= (self.lines != self.lines[i]) | (self.offsets / self.offsets[i] < 1)
        self.lines, self.offsets = self.lines[keep], self.offsets[keep]
        self.values, self.slopes = self.values[keep], self.slopes[keep]

    def _read_origins(self, first: int) -> None:
        """Read the places that a line's two tails fall away from as one power of the distance.

        A narrow spike with heavy tails may show nowhere else. At ±u their slopes are -k / (±u - c).
        """
        lines, offsets = [], []
        high = (self.values > self.values[self.offsets == 0][0] - POWER_NATS) & (
            self.lines >= first
        )
        for line in np.unique(self.lines[high & (self.offsets >= POWER_DISTANCES[2])]).tolist():
            own = self.offsets[self.lines == line], self.slopes[self.lines == line]
            left, right = (np.interp(side * POWER_DISTANCES, *own) for side in (-1, 1))
            origins = POWER_DISTANCES * (right + left) / (right - left)
            gaps = np.where((left > 0) & (right < 0), abs(np.diff(origins, append=np.inf)), np.inf)
            best = np.argsort(gaps)[0]
            if gaps[best] < AGREED < abs(origins[best]):
                lines.append(line)
                offsets.append(origins[best])
        if lines:
            self._read(np.array(lines), np.array(offsets))

    def _read(self, lines: np.ndarray, offsets: Array) -> None:
        steps = as_array(self.steps)[lines]
        points = torch.from_numpy(as_array(self.center) + offsets[:, None] * steps)
        points = points.to(self.center.device)
        values, gradients = self.density.evaluate(points, gradient=True, hasty=True)
        assert gradients is not None
        earlier = self.lines, self.offsets, self.values, self.slopes
        read = lines, offsets, as_array(values), (as_array(gradients) * steps).sum(1)
        pairs = zip(earlier, read, strict=True)
        joined: list[np.ndarray] = [np.concatenate(pair) for pair in pairs]
        order = np.lexsort((joined[1], joined[0]))
        self.lines, self.offsets, self.values, self.slopes = (item[order] for item in joined)

    def _open_gaps(self, first: int) -> np.ndarray:
        """Which gaps between neighbours may hide something, by the index of their first ends."""
        values, offsets, slopes = self.values, self.offsets, self.slopes
        lengths, rises = offsets[1:] - offsets[:-1], values[1:] - values[:-1]
        heights, center = np.maximum(values[:-1], values[1:]), values[offsets == 0][0]
        sizes = np.maximum(abs(offsets), 1)
        distances, noise = np.maximum(sizes[:-1], sizes[1:]), ROUNDING * abs(heights)
        # The higher end still climbs into the gap, or is a crest whose width is not yet known.
        climb = np.where(rises < 0, slopes[:-1], -slopes[1:]) * lengths
        crests = self._tops(values)
        drop = np.where(crests[:-1] | crests[1:], abs(rises), 0)
        wave = np.where(lengths > 1, _waves(rises, slopes, lengths), 0)
        hidden = np.maximum(np.maximum(wave, climb), drop) > HIDDEN_NATS + noise
        # A heavy tail is straight against the log of the distance, so a far mode's own tail shows
        # as a ripple on it.
        spans, powers = np.log(offsets[1:] / offsets[:-1]), slopes * offsets
        turns = (self._tops(powers) | self._tops(-powers)) & (sizes > 1)
        turn = np.where(turns[:-1] | turns[1:], abs((powers[1:] - powers[:-1]) * spans), 0)
        ripple = np.maximum(_waves(rises, powers, spans), turn) > RIPPLE_NATS + noise
        hidden |= ripple & (lengths > 1) & (heights > center - TAIL_NATS)
        if len(self._extra):
            bent = _errors(offsets, values, slopes) > RIPPLE_NATS
            hidden |= bent & (lengths < SHORT_GAP) & (distances < BULK)
        heavy = heights + np.log(distances / EDGE_SHARE) > center
        edge = np.isinf(rises) & heavy & (lengths > EDGE_PRECISION * distances)
        own = (self.lines[1:] == self.lines[:-1]) & (self.lines[1:] >= first)
        gaps = ((hidden & np.isfinite(rises) | edge) & own).nonzero()[0]
        return gaps[np.argsort(-heights[gaps], kind="stable")[:GAPS_AT_ONCE]]

    def _tops(self, heights: Array) -> np.ndarray:
        """Which points stand above both neighbours on their line, by more than rounding."""
        tops = np.zeros(len(heights), dtype=bool)
        left, middle, right = heights[:-2], heights[1:-1], heights[2:]
        clear = middle - np.minimum(left, right) > ROUNDING * (1 + abs(middle))
        own = self.lines[:-2] == self.lines[2:]
        tops[1:-1] = (middle >= np.maximum(left, right)) & clear & own
        return tops

    @np.errstate(all="ignore")
    def crests(self) -> list[Spot]:
        """The lines' local maxima away from the centre, highest first."""
        tops = np.flatnonzero(self._tops(self.values) & (self.offsets != 0))
        lengths = np.diff(self.offsets)
        slopes, spans = np.diff(self.values) / lengths, lengths[tops - 1] + lengths[tops]
        bends, nearest = (
            slopes[tops - 1] - slopes[tops],
            np.minimum(lengths[tops - 1], lengths[tops]),
        )
        widths = np.where(
            np.isfinite(bends), np.minimum((2 * bends / spans) ** -0.5, spans), nearest
        )
        spots = [
            self._spot(i, width)
            for i, width in zip(tops.tolist(), widths, strict=True)
            if width > 0
        ]
        return sorted(spots, key=lambda spot: -spot.value)

    @np.errstate(all="ignore")
    def shoulders(self) -> list[Spot]:
        """Where the mass in each doubling of the distance peaks, heaviest first.

        That shows a plateau, or a slab under a spike, which has no summit to climb to. For a
        Gaussian about the centre it is one sd out.
        """
        tops = np.flatnonzero(self._tops(self.values + np.log(abs(self.offsets))))
        spots = [self._spot(i, abs(self.offsets[i])) for i in tops.tolist()]
        return sorted(spots, key=lambda spot: -spot.log_mass)

    @np.errstate(all="ignore")
    def ledges(self) -> list[Spot]:
        """Where that mass falls more slowly than it did nearer in, and yet never rises."""
        falling = (i for i in self._pulled() if self.slopes[i] * self.offsets[i] < -1)
        return [self._spot(i, abs(self.offsets[i])) for i in falling]

    @np.errstate(all="ignore")
    def kinks(self) -> list[Spot]:
        """Both ends of each gap in which another term of a mixture takes over, nearest first.

        A steep fall hides such a term's crest, but not its departure from a parabola.
        """
        ends: dict[int, float] = {}
        for stride in KINK_STRIDES:
            lines, offsets = self.lines[::stride], self.offsets[::stride]
            values, slopes = self.values[::stride], self.slopes[::stride]
            lengths, errors = np.diff(offsets), _errors(offsets, values, slopes)
            own = (np.diff(lines) == 0) & np.isfinite(errors)
            thirds = np.where(own, errors / lengths**3, np.inf)
            windows = sliding_window_view(np.pad(thirds, KINK_WINDOW, "edge"), 2 * KINK_WINDOW + 1)
            kinked = own & (thirds > KINK_RATIO * np.median(windows, axis=1))
            for gap in np.flatnonzero(kinked & (errors > KINK_NATS + ROUNDING * abs(values[1:]))):
                ends |= {stride * int(end): lengths[gap] for end in (gap, gap + 1)}
        spots = [self._spot(i, width) for i, width in ends.items()]
        return sorted(spots, key=lambda spot: abs(spot.offset))

    def turns(self) -> list[Spot]:
        """Where something pulls outward on a heavy tail, whose power of the distance then peaks.

        A Gaussian factor pulls hardest halfway to its centre, and each spot is at that centre.
        """
        pulls = (self._spot(i, abs(self.offsets[i]) / 4) for i in self._pulled())
        spots = [replace(spot, offset=2 * spot.offset) for spot in pulls]
        return sorted(spots, key=lambda spot: -spot.value)

    def _pulled(self) -> Iterator[int]:
        """The readings at which a tail's power of the distance peaks."""
        powers = self.slopes * self.offsets
        high = self.values > self.values[self.offsets == 0][0] - TAIL_NATS
        for i in np.flatnonzero(self._tops(powers) & high & (abs(self.offsets) > BULK)).tolist():
            own = self.lines == self.lines[i]
            inner = own & (abs(self.offsets / self.offsets[i] - 0.5) < 0.5)
            if powers[i] > powers[inner].min() + KINK_NATS:
                yield i

    def is_heavy(self, line: int) -> bool:
        """Whether an axis without two bounds falls as a power of the distance, on both sides."""
        own = self.lines == line
        left, center, right = np.interp(
            [-HEAVY_AT, 0, HEAVY_AT], self.offsets[own], self.values[own]
        )
        return not self.axes[line].bounded and bool(center - min(left, right) < HEAVY_NATS)

    def _spot(self, i: int, width: float) -> Spot:
        return Spot(int(self.lines[i]), float(self.offsets[i]), float(width), float(self.values[i]))

    @np.errstate(all="ignore")
    def valley(self, spot: Spot, *, in_mass: bool = False) -> float:
        """The depth in nats of any dip on the way to a spot, in density or in mass by doubling."""
        shares = self.offsets / spot.offset
        way = np.flatnonzero((self.lines == spot.line) & (shares >= 0) & (shares <= 1))
        way = way if spot.offset > 0 else way[::-1]
        path = self.values[way] + (np.log(abs(self.offsets[way])) if in_mass else 0)
        return float(np.nanmax([0, *(np.maximum.accumulate(path).clip(max=path[-1]) - path)]))

    def log_mass(self, line: int) -> float:
        """The log of the density's integral along a line, by the trapezoidal rule."""
        values, offsets = self.values[self.lines == line], self.offsets[self.lines == line]
        cells = np.logaddexp(values[:-1], values[1:]) + np.log(np.diff(offsets) / 2)
        return float(np.logaddexp.reduce(cells))

    @np.errstate(all="ignore")
    def rounded(self) -> list[str]:
        """The parameters whose density is still high where they round to a bound."""
        names = []
        edges = np.isinf(np.diff(self.values)) & (np.diff(self.lines) == 0)
        for i in np.flatnonzero(edges & (self.lines[1:] < len(self.axes))):
            last, failed = (i, i + 1) if np.isfinite(self.values[i]) else (i + 1, i)
            line, span = self.lines[i], max(abs(self.offsets[last]), 1)
            if self.values[last] + math.log(span / EDGE_SHARE) > self.log_mass(line):
                axis, point = self.axes[line], self.point(line, self.offsets[failed])
                if rounds_off(self.density, axis, point, float(failed - last)):
                    names.append(self.density.layout.columns[axis.column])
        return names

    @np.errstate(all="ignore")
    def is_open(self, line: int) -> bool:
        """Whether an axis has no bound or wall: it falls about as a Gaussian does, or slower."""
        values, offsets = self.values[self.lines == line], self.offsets[self.lines == line]
        falls = values[offsets == 0][0] - values[[0, -1]]
        return not self.axes[line].bounded and bool((falls < offsets[[0, -1]] ** 2).all())

    def reaches(self) -> dict[str, float]:
        """By variable, the sd out to which all its axes could be read; infinite if bounded."""
        result: dict[str, float] = {}
        for line, axis in enumerate(self.axes):
            read = self.offsets[(self.lines == line) & np.isfinite(self.values)]
            distance = math.inf if axis.bounded else min(-read.min(initial=0), read.max(initial=0))
            name = variable_of(self.density.layout.columns[axis.column])
            result[name] = min(abs(distance), result.get(name, math.inf))
        return result


def _errors(offsets: Array, values: Array, slopes: Array) -> Array:
    """How far each rise is from that of the parabola with its two slopes."""
    return abs(np.diff(values) - np.diff(offsets) * (slopes[:-1] + slopes[1:]) / 2)


def _waves(rises: Array, slopes: Array, lengths: Array) -> Array:
    """How far each rise lies outside those of its two tangents. It takes an inflection to."""
    first, last = slopes[:-1] * lengths, slopes[1:] * lengths
    return np.maximum(rises - np.maximum(first, last), np.minimum(first, last) - rises)


def _special(axis: Axis, named: Array, center: float, sd: float, reach: float, most: int) -> Array:
    """Offsets of the named places, and of an even grid if the parameter has two bounds."""
    places = (np.append(0.0, axis.places(np.append(0.0, named))) - center) / sd
    zeros, places = places[:2], places[abs(places) < reach]
    rounded, first = np.unique(places.round(6), return_index=True)
    places = places[first]
    rank = np.where((rounded[:, None] == zeros.round(6)).any(1), 0, abs(places))
    places = places[rank.argsort()[:most]]
    shares = (np.arange(EVEN_POINTS if axis.bounded else 0) + 0.5) / EVEN_POINTS
    even = (np.log(shares / (1 - shares)) - center) / sd
    return np.concatenate([places - BESIDE, places, places + BESIDE, even])
