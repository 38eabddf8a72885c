"""The conditional map: a convex map for the globals, and one for each group given them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otstan.maps.continuous import Map, TransportMap, reference_log_prob
from otstan.maps.features import Features
from otstan.maps.groups import Grouping, Shapes, solve_upper, times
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


def regressed(shapes: Shapes, anchors: Tensor) -> list[Tensor]:
    """What is regressed on the features, each as (n, count, groups, size or pairs).

    These are the distance from the anchors in sd, the factor's log diagonal, and then any log
    weights. Larger groups add their columns' log lengths, and the unit columns' upper entries. So
    rescaling a local only shifts a logarithm, and centred and non-centred programs are alike.
    Any shear comes last, in sd.
    """
    parts = [times(shapes.factor, shapes.mean - anchors)[:, None], shapes.diagonal.log()[:, None]]
    if shapes.weights is not None:
        parts.append(shapes.weights.log().movedim(0, 1))
    size = shapes.mean.shape[-1]
    if size > 1:
        lengths = shapes.factor.square().sum(-2).sqrt()
        rows, columns = torch.triu_indices(size, size, 1, device=lengths.device)
        unit = shapes.factor[..., rows, columns] / lengths[..., columns]
        parts += [lengths.log()[:, None], unit[:, None]]
    if shapes.shear is not None:
        parts.append((shapes.shear * shapes.diagonal[..., None])[:, None])
    return parts


@dataclass(frozen=True, eq=False)
class LocalMap(Record):
    """Takes standard normal locals to their conditional posterior, and leaves the globals alone."""

    grouping: Grouping
    features: Features
    anchors: Tensor
    """(1 + globals, groups · size): the affine function of the globals that a neck closes on."""
    coefficients: tuple[Tensor, ...]
    """(features, ...) for each part of `regressed`."""
    typical: Tensor
    """The factor's log diagonal in the bulk."""
    curved: bool
    shears: Tensor | None = None
    """The coefficients of any shear, which are not among the others."""

    def shapes(self, shared: Tensor) -> Shapes:
        members, features = self.grouping.members, self.features(shared)

        def predicted(coefficients: Tensor) -> Tensor:
            return (features @ coefficients.flatten(1)).view(-1, *coefficients.shape[2:])

        def scales(coefficients: Tensor) -> Tensor:
            return predicted(coefficients).clamp(*self._log_scale_bounds).exp()

        factor, weights = scales(self.coefficients[1])[..., None], None
        if self.curved:
            logs = features @ self._by_weight
            logs = logs.clamp(-LOG_WEIGHT_RANGE, LOG_WEIGHT_RANGE)
            weights = logs.exp().view(len(logs), -1, *members.shape)
        if (size := members.shape[1]) > 1:
            rows, columns = torch.triu_indices(size, size, 1, device=shared.device)
            upper = predicted(self.coefficients[-1]).clamp(-1, 1)
            factor = factor[..., 0].diag_embed()
            factor[..., rows, columns] = upper * scales(self.coefficients[-2])[..., columns]
        anchors = torch.addmm(self.anchors[0], shared, self.anchors[1:]).view(-1, *members.shape)
        mean, shear = anchors + solve_upper(factor, predicted(self.coefficients[0])), None
        if self.shears is not None:
            shear = predicted(self.shears) / factor.diagonal(dim1=-2, dim2=-1)[..., None]
        return Shapes(mean, factor, weights, shear)

    @cached_property
    def _log_scale_bounds(self) -> tuple[Tensor, Tensor]:
        return self.typical - LOG_SCALE_RANGE, self.typical + LOG_SCALE_RANGE

    @cached_property
    def _by_weight(self) -> Tensor:
        return self.coefficients[2].flatten(2).movedim(1, 0).contiguous()

    @cached_property
    def block(self) -> int:
        """How many rows to work on at once."""
        numbers = sum(
            part[0].numel() for part in (*self.coefficients, self.shears) if part is not None
        )
        return max(SMALLEST_BLOCK, BLOCK_ELEMENTS // numbers)

    def push(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The points for (n, d) rows of globals and standard locals, and the log determinant."""
        return _in_blocks(self._push, u, self.block)

    def _push(self, u: Tensor) -> tuple[Tensor, Tensor]:
        grouping = self.grouping
        shared, x = grouping.split(u)
        local, terms = self.shapes(shared).forward(x)
        log_det = (terms * grouping.real if grouping.padded else terms).sum((1, 2))
        points = grouping.place(shared, local).nan_to_num(HUGE).clamp(-HUGE, HUGE)
        return points, log_det + grouping.log_det(shared)

    def inverse(self, points: Tensor) -> Tensor:
        return _in_blocks(self._inverse, points, self.block)[0]

    def _inverse(self, points: Tensor) -> tuple[Tensor]:
        shared, local = self.grouping.recall(points)
        return (self.grouping.join(shared, self.shapes(shared).inverse(local)),)

    def forward(self, u: Tensor) -> tuple[Tensor, Tape]:
        """As a change of variables for MCMC."""
        with torch.enable_grad():
            leaf = u.detach().requires_grad_()
            points, log_det = self._push(leaf)
        return points.detach(), Tape(leaf, points, log_det)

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


@dataclass(frozen=True)
class Tape:
    """What it takes to turn a log density at some points into the log density of their u."""

    leaf: Tensor
    points: Tensor
    log_dets: Tensor

    def log_det(self) -> Tensor:
        return self.log_dets.detach()

    def gradient(self, by_points: Tensor) -> Tensor:
        with torch.enable_grad():
            total = (self.points * by_points).sum() + self.log_dets.sum()
        return torch.autograd.grad(total, self.leaf)[0]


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

        def completed(shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x = self._standard.reference(len(shared), generator)
            u = x.new_empty(len(x), grouping.dim)
            u[:, grouping.shared], u[:, grouping.local] = shared, x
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
