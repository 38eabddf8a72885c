"""Finding a model's globals and groups, from which gradients change when coordinates move."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from otstan.job import Job
from otstan.maps.groups import Grouping
from otstan.search.survey import unit_point
from otstan.search.waves import box_starts

FEWEST_GROUPS, FEWEST_COUPLED, CROSSED_LEVELS = 4, 8, 3
# Up to this dimension every coordinate is moved. Beyond it, these many at each end, of the smallest
# variables and at random are, and then the others that changed most often.
ALL_MOVED, ENDS, SMALLEST, SAMPLED, FOLLOWED = 96, 12, 24, 24, 64
MOST_GLOBALS, MOST_SCALES = 64, 12
# A global costs as much as this many more members in the largest group.
GLOBAL_COST = 1.5
# Groups are padded to the largest, which may multiply the numbers held by this much.
LARGEST_GROUP, MOST_PADDING = 48, 16
# A bridge adds a number for each of its members and each local, to every solution and every draw.
LARGEST_SHEAR = 100_000
# Random sets of locals are moved, with each of these shares in turn. Two groups of up to
# LARGEST_GROUP then answer alike to all of them less than once in the square of their number.
SHARES, TESTS_PER_BIT, SPREADINGS = (1 / 2, 1 / 3, 1 / 6, 1 / 16, 1 / 48), 8, 4
# The first of these distances from the origin at which the density is finite is used. The origin
# itself will not do, since a product with zero hides a link.
RADII, NUDGE, ROUNDING = (0.3, 0.3, 0.01, 1e-4, 2.0), 0.3, 1e-12
# A gradient is straight if its second difference is this share of its size. The scales are those
# that lose at least SCALE_GAP times as many links as any other coordinate.
STRAIGHT, SCALE_GAP = 1e-9, 2.0
# A fainter link than this may be lost to rounding alone.
FIRM_LINK = 1e-6
BATCH_ELEMENTS = 2**21


@dataclass(frozen=True)
class _Base:
    """A point and its gradient, from which coordinates are moved."""

    job: Job
    point: Tensor
    gradient: Tensor
    nudges: Tensor

    def differences(self, moved: Tensor, times: float = 1.0) -> Tensor:
        """The change in the gradient for each row of flags. It is NaN where the density fails."""
        parts = []
        for rows in moved.split(max(1, BATCH_ELEMENTS // len(self.point))):
            points = self.point + times * self.nudges * rows
            values, gradients = self.job.density.evaluate(points, gradient=True, hasty=True)
            assert gradients is not None
            parts.append((gradients - self.gradient).where(values.isfinite()[:, None], math.nan))
        return torch.cat(parts)

    def changes(self, moved: Tensor) -> Tensor:
        """The same as shares of the gradient: infinite for moved coordinates, and for failures."""
        shares = self.differences(moved).abs() / self.gradient.abs().clamp(min=1e-300)
        return shares.nan_to_num(math.inf).masked_fill(moved, math.inf)

    def changed(self, moved: Tensor) -> Tensor:
        return self.changes(moved) > ROUNDING

    def alone(self, coordinates: Tensor) -> Tensor:
        return coordinates[:, None] == torch.arange(len(self.point), device=coordinates.device)


class Structure:
    """What moving single coordinates shows of a density."""

    def __init__(self, base: _Base, origin: Tensor) -> None:
        self.origin = origin
        self.base, dim, device = base, len(base.point), base.point.device
        self.moved = torch.arange(dim, device=device)
        if dim > ALL_MOVED:
            sample = torch.randperm(dim, generator=base.job.generator)[:SAMPLED].to(device)
            density = base.job.density
            small = self.moved[density.layout.smallest_first(density.dim)[:SMALLEST]]
            self.moved = torch.cat([self.moved[:ENDS], self.moved[-ENDS:], small, sample]).unique()
        self.changes = base.changes(base.alone(self.moved))
        counts = self._links_of_locals().index_fill(0, self.moved, 0)
        often = counts.argsort(descending=True, stable=True)[:FOLLOWED]
        if len(often := often[counts[often] > 1]):
            self.moved = torch.cat([self.moved, often])
            self.changes = torch.cat([self.changes, base.changes(base.alone(often))])

    @property
    def links(self) -> Tensor:
        """For each coordinate that was moved, the gradients that changed."""
        return self.changes > ROUNDING

    def _links_of_locals(self) -> Tensor:
        """How often each gradient changed, for all but the best-connected coordinates."""
        degrees = self.links.sum(1)
        return self.links[degrees <= 2 * degrees.median()].sum(0)

    @classmethod
    def of(cls, job: Job, point: Tensor | None = None) -> Structure | None:
        """None if the density is finite neither at `point` nor near the origin."""
        unit = unit_point(job.density, job.options.device)
        for radius in RADII:
            trial = box_starts(job, 1, (radius,)) + (unit if point is None else point)
            values, gradients = job.density.evaluate(trial, gradient=True, hasty=True)
            assert gradients is not None
            if values.isfinite().all():
                nudges = NUDGE * (radius + box_starts(job, 1, (radius / 2,))[0])
                return cls(_Base(job, trial[0], gradients[0], nudges), unit)
        return None

    def hubs(self) -> Tensor:
        """The best-connected coordinates, as many as pay for themselves in smaller groups."""
        links, order, costs = self.links, [], []
        degrees = links.sum(1)
        for count in range(min(MOST_GLOBALS + 1, len(self.moved))):
            order.append(int(degrees.argmax()))
            costs.append(GLOBAL_COST * count + int(degrees[order[-1]]))
            degrees = degrees - links[:, self.moved[order[-1]]].long()
            degrees[order[-1]] = 0
        return self.moved[order[: costs.index(min(costs))]].sort().values

    def independent(self, eager: bool) -> Grouping | None:
        """The groups that the hubs leave, if they are many and small, and depend on the hubs."""
        shared = self.hubs()
        fewest = 1 if eager else FEWEST_GROUPS
        own = torch.isin(self.moved, shared)
        free = ~self.base.alone(shared).any(0)
        served = self.links[own].any(0) & free
        if served.sum() < fewest or (self.links[~own] & free).sum(1).max() > LARGEST_GROUP:
            return None
        labels = self._labels(free)
        if labels is None or len(labels[served[free]].unique()) < fewest:
            return None
        sizes = labels.bincount()
        size = int(sizes.max())
        if size > LARGEST_GROUP or len(sizes) * size**2 > MOST_PADDING * sizes.square().sum():
            return None
        members = labels.new_full((len(sizes), size), -1)
        places = torch.arange(size, device=labels.device) < sizes[:, None]
        members[places] = free.nonzero()[:, 0][labels.argsort(stable=True)]
        return Grouping(shared, members)

    def _labels(self, free: Tensor) -> Tensor | None:
        """The group of each free coordinate. None if changes keep spreading, as along a chain.

        Once a set of moved coordinates has spread to whole groups, a group's members are all in it
        or all out. So the sets that a coordinate is in name its group.
        """
        known = len(self.moved) == len(free)
        if known:
            links = self.links[self.moved.argsort()].double()
            sets = self.base.alone(free.nonzero()[:, 0])
        else:
            count = TESTS_PER_BIT * len(free).bit_length()
            shares = torch.tensor(SHARES).repeat(count)[:count, None]
            chance = torch.rand(count, len(free), generator=self.base.job.generator)
            sets = (chance < shares).to(free.device) & free
        growing = torch.arange(len(sets), device=free.device)
        for _ in range(SPREADINGS):
            now = sets[growing]
            spread = (
                now.double() @ (links + links.mT) > 0 if known else self.base.changed(now)
            ) & free
            sets[growing] = spread
            if not len(growing := growing[(spread != now).any(1)]):
                return sets[:, free].mT.to(torch.uint8).unique(dim=0, return_inverse=True)[1]
        return None

    def scales(self, eager: bool) -> Tensor | None:
        """The globals of coupled locals. Unless `eager`, some of them must be others' scales."""
        dim, fewest = len(self.base.point), 1 if eager else FEWEST_COUPLED
        if dim <= fewest or not (eager or self.has_scales):
            return None
        return self._scales if 0 < len(self._scales) <= dim - fewest else None

    @property
    def has_scales(self) -> bool:
        return bool(self._multipliers[0].any())

    @cached_property
    def _scales(self) -> Tensor:
        """The noise and the shapes of a likelihood join the multipliers.

        Those have bounds, and with a normal likelihood they are all that is not Gaussian.
        """
        chosen = self._multipliers[0]
        base, units = self.base, self.base.alone(self.moved)
        slopes = [base.gradient[self.moved] + base.differences(units, s)[units] for s in (1, -1)]
        points = torch.cat(
            [base.point[None], base.point + base.nudges * units, base.point - base.nudges * units]
        )
        count = base.job.density.layout.parameter_count
        values = torch.from_numpy(base.job.density.outputs(points, 0, False)[:, :count])
        bounded = _bent(values[:1], *values[1:].chunk(2)).any(1).to(chosen.device)
        for extra in (bounded, _bent(base.gradient[self.moved], *slopes)):
            if (extra & ~chosen).sum() <= min(MOST_SCALES, len(extra) / 2):
                chosen = chosen | extra
        return self.moved[chosen].sort().values

    def crossed(self, grouping: Grouping) -> bool:
        """Whether some of these globals are effects with a scale, and so a neck, of their own."""
        if len(grouping.shared) <= CROSSED_LEVELS:
            return False
        scales, members = self._multipliers
        effects = members.index_fill(0, self.moved[scales], False)
        return bool(effects[grouping.shared].sum() >= CROSSED_LEVELS)

    def bridged(self, grouping: Grouping) -> Grouping | None:
        """The same groups, with only the scales as globals, and the other hubs as their bridge."""
        if (scales := self.scales(False)) is None:
            return None
        members = grouping.members.masked_fill(torch.isin(grouping.members, scales), -1)
        members = members.sort(dim=1, descending=True).values
        members = members[members[:, 0] >= 0][:, (members >= 0).any(0)]
        hubs = grouping.shared[~torch.isin(grouping.shared, scales)]
        members = torch.cat([members, pad(hubs[:, None], (0, members.shape[1] - 1), value=-1)])
        fits = 0 < len(hubs) * members.numel() <= LARGEST_SHEAR
        return Grouping(scales, members, bridge=len(hubs)) if fits else None

    @cached_property
    def _multipliers(self) -> tuple[Tensor, Tensor]:
        """Which moved coordinates are scales, or the mean that goes with one; and their members.

        Centred or not, a scale multiplies its members, so at the origin it loses some of its links:
        all of them if it is centred, and otherwise all but those to its members.
        """
        base, origin = self.base, self.origin
        values, gradients = base.job.density.evaluate(origin[None], gradient=True, hasty=True)
        if gradients is None or not values.isfinite().all():
            return self.moved < 0, origin.isnan()
        units = base.alone(self.moved)
        kept = _Base(base.job, origin, gradients[0], base.nudges).changed(units)
        lost = (self.changes > FIRM_LINK) & ~kept
        counts = lost.sum(1)
        # Of a lost link's two ends, the scale is the one that loses more.
        others = counts.new_zeros(len(origin)).index_copy(0, self.moved, counts)
        counts = counts * (lost & (counts[:, None] >= others)).any(1)
        losses = torch.cat([counts, 0 * counts[:1]]).sort(descending=True).values
        gaps = (losses[:-1] / losses[1:].clamp(min=0.01))[:MOST_SCALES]
        chosen = (counts >= losses[gaps.argmax()]) & (gaps.max() >= SCALE_GAP)
        centred = chosen & ((kept & ~units).sum(1) * SCALE_GAP < counts) & ~self.links.all(1)
        members = torch.cat([lost[centred], kept[chosen]]).any(0)
        # A centred scale's twin is its members' mean, which the neck closes on.
        # A scale that keeps a link is a small non-centred factor's, and its twins are intercepts.
        closing = centred & ~(kept & ~units).any(1)
        twins = (self.links[:, None] == self.links[closing]).all(2).any(1) & ~chosen
        return chosen | twins if twins.sum() <= centred.sum() else chosen, members


def _bent(middle: Tensor, ahead: Tensor, behind: Tensor) -> Tensor:
    return ~((ahead + behind - 2 * middle).abs() <= STRAIGHT * (ahead.abs() + behind.abs()))
