"""The conditional map: a convex map for the globals, and one for each group given them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otstan.maps.continuous import Map, TransportMap, block_rows, reference_log_prob
from otstan.maps.curves import bent, bent_gradients
from otstan.maps.features import Features
from otstan.maps.groups import Grouping, Shapes, lasting, picked, solve_upper, summed, times
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive, Proposal, Proposed
from otstan.potentials.quadratic import LowRank
from otstan.records import Record

# Work goes in blocks of about this many regressed numbers.
BLOCK_ELEMENTS, SMALLEST_BLOCK = 2**18, 16
# A log scale stays this near its typical value. In a deeper neck the locals would round to their
# mean, where the density is far higher than at the points that they stand for.
LOG_SCALE_RANGE = 18.0
LOG_WEIGHT_RANGE = 3.0
# Far outside the posterior the regression may overflow. Such points get this value, and no weight.
HUGE = 1e100
# The locals' own defensive shares are small, since the globals have theirs too.
LOCAL_SHARES = (0.96, 0.015, 0.005, 0.02)


def regressed(shapes: Shapes) -> list[Tensor]:
    """What is regressed on the features after the mean, each as (n, count, groups, size or pairs).

    These are the factor's log diagonal, and then any log weights. Larger groups add their columns'
    log lengths, and the unit columns' upper entries. So rescaling a local only shifts a logarithm,
    and centred and non-centred programs are alike. Any shear comes last, in sd.
    """
    parts = [shapes.diagonal.log()[:, None]]
    if shapes.weights is not None:
        parts.append(shapes.weights.log().movedim(0, 1))
    size = shapes.mean.shape[-1]
    if size > 1:
        lengths = summed(shapes.factor.square(), -2).sqrt()
        rows, columns = torch.triu_indices(size, size, 1, device=lengths.device)
        unit = shapes.factor[..., rows, columns] / lengths[..., columns]
        parts += [lengths.log()[:, None], unit[:, None]]
    if shapes.shear is not None:
        parts.append((shapes.shear * shapes.diagonal[..., None])[:, None])
    return parts


@dataclass(frozen=True)
class _Predicted:
    """The regression at some values of the globals."""

    features: Tensor
    pulled: Callable[[Tensor], Tensor]
    raw: Tensor
    bounded: Tensor
    shapes: Shapes
    """With the anchors for their means, and no shear."""
    shift: Tensor
    logs: Tensor
    lengths: Tensor | None
    """The length of the column of each upper entry of the factor."""


@dataclass(frozen=True, eq=False)
class LocalMap(Record):
    """Takes standard normal locals to their conditional posterior, and leaves the globals alone."""

    grouping: Grouping
    features: Features
    anchors: Tensor
    """(1 + globals, groups · size): the affine function of the globals that a neck closes on.

    Any further rows go with the features of their index, and change it in other modes.
    """
    coefficients: tuple[Tensor, ...]
    """(features, ...) for the mean's distance from the anchors in sd, and then for `regressed`."""
    typical: Tensor
    """The factor's log diagonal in the bulk."""
    curved: bool
    shears: Tensor | None = None
    """The coefficients of any shear, which are not among the others."""

    @lasting
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """All the coefficients side by side, and the bounds on what they predict."""
        scales = self.typical - LOG_SCALE_RANGE, self.typical + LOG_SCALE_RANGE
        limits: list[tuple[Tensor | float, Tensor | float]] = [(-math.inf, math.inf), scales]
        limits += [(-LOG_WEIGHT_RANGE, LOG_WEIGHT_RANGE)] * self.curved + [scales, (-1, 1)]
        pairs = list(zip(self.coefficients, limits, strict=False))
        low, high = (
            torch.cat([(torch.zeros_like(part[0]) + ends[side]).flatten() for part, ends in pairs])
            for side in range(2)
        )
        return torch.cat([part.flatten(1) for part in self.coefficients], dim=1), low, high

    @lasting
    def _anchors(self) -> tuple[Tensor, Tensor, Tensor, slice]:
        """The constant, the slopes, and the further rows with their features."""
        further = slice(1 + len(self.grouping.shared), len(self.anchors))
        return self.anchors[0], self.anchors[1 : further.start], self.anchors[further], further

    @lasting
    def _pairs(self) -> Tensor:
        size = self.grouping.members.shape[1]
        return torch.triu_indices(size, size, 1, device=self.typical.device)

    @lasting
    def _by_bridge(self) -> Tensor:
        """The shears' coefficients as (features · bridge, groups · size)."""
        assert self.shears is not None
        return self.shears.flatten(1, 3).mT.flatten(0, 1)

    def _predicted(self, shared: Tensor) -> _Predicted:
        members, (features, pulled) = self.grouping.members, self.features.with_pullback(shared)
        table, low, high = self._table
        raw = features @ table
        bounded = raw.clamp(low, high)
        parts = bounded.split_with_sizes([part[0].numel() for part in self.coefficients], 1)
        shape, weights, lengths = (-1, *members.shape), None, None
        logs = parts[1].view(shape)
        diagonal = logs.exp()
        factor = diagonal[..., None]
        if self.curved:
            weights = parts[2].exp().view(len(raw), -1, *members.shape).movedim(1, 0)
        if members.shape[1] > 1:
            rows, columns = self._pairs
            factor, lengths = diagonal.diag_embed(), parts[-2].exp().view(shape)[..., columns]
            factor[..., rows, columns] = parts[-1].view_as(lengths) * lengths
        level, slopes, gated, own = self._anchors
        anchors = torch.addmm(level, shared, slopes)
        anchors = anchors.addmm_(features[:, own], gated) if len(gated) else anchors
        shapes = Shapes(anchors.view(shape), factor, weights)
        return _Predicted(
            features, pulled, raw, bounded, shapes, parts[0].view(shape), logs, lengths
        )

    def shapes(self, shared: Tensor) -> Shapes:
        found = self._predicted(shared)
        shapes, shear = found.shapes, None
        if self.shears is not None:
            shear = (found.features @ self.shears.flatten(1)).view(-1, *self.shears.shape[2:])
            shear = shear / shapes.diagonal[..., None]
        mean = shapes.mean + solve_upper(shapes.factor, found.shift)
        return Shapes(mean, shapes.factor, shapes.weights, shear)

    @cached_property
    def block(self) -> int:
        """How many rows to work on at once."""
        numbers = sum(part[0].numel() for part in self.coefficients)
        numbers += 0 if self.shears is None else self.shears[0].numel()
        return block_rows(max(SMALLEST_BLOCK, BLOCK_ELEMENTS // numbers), self.anchors.device)

    def push(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The points for (n, d) rows of globals and standard locals, and the log determinant."""
        return _in_blocks(self._push, u, self.block)

    def _push(self, u: Tensor) -> tuple[Tensor, Tensor]:
        tape = Tape(self, u)
        return tape.points, tape.log_det()

    def inverse(self, points: Tensor) -> Tensor:
        return _in_blocks(self._inverse, points, self.block)[0]

    def _inverse(self, points: Tensor) -> tuple[Tensor]:
        shared, local = self.grouping.recall(points)
        return (self.grouping.join(shared, self.shapes(shared).inverse(local)),)

    def forward(self, u: Tensor) -> tuple[Tensor, Tape]:
        """As a change of variables for MCMC."""
        with torch.inference_mode():
            tape = Tape(self, u)
        return tape.points, tape

    def widened(self, gaussian: TransportMap) -> TransportMap:
        """A Gaussian of the globals, joined by standard normal locals."""
        shared, dim = self.grouping.shared, self.grouping.dim
        center = gaussian.center.new_zeros(dim).index_copy(0, shared, gaussian.center)
        zeros, widths = torch.zeros_like(center), gaussian.widths()
        if dim <= DENSE_LIMIT:
            # The globals are in ascending order, so this is still triangular.
            factor = (zeros + 1).diag()
            factor[shared[:, None], shared] = gaussian.scale
            return TransportMap.gaussian(center, factor)
        vectors, sizes, _ = torch.linalg.svd(gaussian.scale / widths[:, None])
        basis = zeros.new_zeros(dim, len(shared)).index_copy(0, shared, vectors)
        form = LowRank(zeros, zeros, sizes.log(), basis)
        return TransportMap(center, (zeros + 1).index_copy(0, shared, widths), form)


class Tape:
    """The local map at some u, with what it takes to turn a log density there into that of u."""

    def __init__(self, local: LocalMap, u: Tensor) -> None:
        grouping = local.grouping
        shared, x = grouping.split(u)
        found = local._predicted(shared)
        shapes, terms = found.shapes, -found.logs
        y = x
        if shapes.weights is not None:
            y, self.slope = bent(shapes.weights, x)
            terms = terms + self.slope.log()
        self.offsets = solve_upper(shapes.factor, y + found.shift)
        there = shapes.mean + self.offsets
        if grouping.bridge:
            products = found.features[:, :, None] * x[:, None, -grouping.bridge :, 0]
            self.leaning = (products.flatten(1) @ local._by_bridge).view_as(x) / shapes.diagonal
            there = there + self.leaning
        terms = terms * grouping.real if grouping.padded else terms
        self.local, self.x, self.found = local, x, found
        self.points = grouping.place(shared, there).nan_to_num_(HUGE).clamp_(-HUGE, HUGE)
        self._log_det = terms.sum((1, 2)) + grouping.log_det(shared)

    def log_det(self) -> Tensor:
        return self._log_det

    def gradient(self, by_points: Tensor) -> Tensor:
        with torch.inference_mode():
            parts = self._gradients(by_points)
        return self.local.grouping.join(*parts)

    def _gradients(self, by_points: Tensor) -> tuple[Tensor, Tensor]:
        """In the globals and the standard locals, by the chain rule through each regressed part."""
        local, found, x = self.local, self.found, self.x
        grouping, factor, weights = local.grouping, found.shapes.factor, found.shapes.weights
        by_shared, by_local = grouping.pull(self.points, by_points)
        by_shift = by_x = solve_upper(factor, by_local, transposed=True)
        real, diagonal = grouping.real.to(x), found.shapes.diagonal
        by_logs = real.addcmul(by_shift * diagonal, self.offsets).neg_()
        parts = [by_shift, by_logs]
        if weights is not None:
            by_slope = real / self.slope
            by_weights, second = bent_gradients(weights, x, by_shift, by_slope)
            by_x = second.mul_(by_slope).addcmul_(by_shift, self.slope)
            parts.append(by_weights.mul_(weights).movedim(0, 1))
        if found.lengths is not None:
            rows, columns = local._pairs
            by_factor = by_shift.neg()[..., None] * self.offsets[..., None, :]
            parts += [
                summed((by_factor * factor).triu_(1), -2),
                by_factor[..., rows, columns] * found.lengths,
            ]
        if grouping.bridge:
            by_logs.addcmul_(by_local, self.leaning, value=-1)
        by_raw = torch.cat([part.flatten(1) for part in parts], dim=1)
        by_features = by_raw.masked_fill_(found.raw != found.bounded, 0) @ local._table[0].mT
        if grouping.bridge:
            by_products = (by_local / diagonal).flatten(1) @ local._by_bridge.mT
            by_products, own = (
                by_products.view(len(x), -1, grouping.bridge),
                slice(-grouping.bridge, None),
            )
            by_features += times(by_products, x[:, own, 0])
            by_x[:, own, 0] += times(by_products.mT, found.features)
        _, slopes, gated, further = local._anchors
        by_shared = by_shared.addmm(by_local.flatten(1), slopes.mT)
        if len(gated):
            by_features[:, further] += by_local.flatten(1) @ gated.mT
        return by_shared + found.pulled(by_features), by_x


@dataclass(frozen=True, eq=False)
class ConditionalMap(Map):
    """A block-triangular map from N(0, I) to Stan's unconstrained space.

    It is the limit of optimal transport as the cost of moving the globals grows.
    """

    shared: TransportMap
    local: LocalMap
    trainable = ("shared",)

    @property
    def dim(self) -> int:
        return self.local.grouping.dim

    @property
    def device(self) -> torch.device:
        return self.shared.device

    def forward(self, x: Tensor) -> Tensor:
        return self.local.push(self._through(self.shared.forward, self._checked(x)))[0]

    def inverse(self, y: Tensor) -> Tensor:
        return self._through(self.shared.inverse, self.local.inverse(self._checked(y)))

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        grouping = self.local.grouping
        shared, log_shared = self.shared.push(x[:, grouping.shared])
        points, log_det = self.local.push(x.index_copy(1, grouping.shared, shared))
        return points, log_shared + reference_log_prob(x[:, grouping.local]) - log_det

    def _through(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        columns = self.local.grouping.shared
        return rows.index_copy(1, columns, function(rows[:, columns]))

    def __repr__(self) -> str:
        groups = len(self.local.grouping.members)
        return f"ConditionalMap(dim={self.dim}, globals={self.shared.dim}, groups={groups})"


@dataclass(frozen=True, eq=False)
class Nested(Proposal):
    """A proposal for the globals, and the local map with a small defensive share of its own."""

    shared: Proposal
    metric: Mixture
    """A Gaussian for each mode of the globals."""
    local: LocalMap

    @cached_property
    def _standard(self) -> Defensive:
        zeros = self.local.anchors.new_zeros(len(self.local.grouping.local))
        return Defensive(TransportMap.diagonal(zeros, zeros + 1), LOCAL_SHARES)

    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        drawn, grouping = self.shared.propose(count, generator), self.local.grouping
        order = torch.cat([grouping.shared, grouping.local]).argsort()

        def completed(shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x = self._standard.reference(len(shared), generator)
            u = picked(torch.cat([shared, x], dim=1), order)
            points, log_det = self.local.push(u)
            return points, reference_log_prob(x) - log_det, self._standard.log_ratio(x)

        points, log_map, log_ratio = _in_blocks(completed, drawn.points, self.local.block)
        log_proposal = drawn.log_proposal + log_map + log_ratio
        return Proposed(points, log_proposal, drawn.log_map + log_map, drawn.reference)

    def log_prob(self, points: Tensor) -> Tensor:
        u, grouping = self.local.inverse(points), self.local.grouping
        x = u[:, grouping.local]
        local = reference_log_prob(x) + self._standard.log_ratio(x) - self.local.push(u)[1]
        return (self.shared.log_prob(u[:, grouping.shared]) + local).nan_to_num(-math.inf)

    @cached_property
    def straightened(self) -> Mixture:
        """The metric in the local map's coordinates."""
        return self.metric.replace(parts=tuple(map(self.local.widened, self.metric.parts)))


def _in_blocks(function: Callable[[Tensor], tuple], rows: Tensor, size: int) -> tuple:
    if len(rows) <= size:
        return function(rows)
    return tuple(map(torch.cat, zip(*map(function, rows.split(size)), strict=True)))
