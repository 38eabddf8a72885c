"""Importance proposals: a map's draws, with a share that reaches beyond them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap, block_rows, standard_normal
from otstan.maps.mixture import Mixture, categorical, uniform
from otstan.potentials.quadratic import identity
from otstan.records import Record

# The reference is widened to a scale of 1 + step / √d, which moves its radius by about
# 1.4 · step standard deviations in any dimension. The first step is the map itself.
WIDENINGS = (0.0, 0.9, 2.5)
# The last share replaces one direction by a Cauchy variable of this scale.
HEAVY_SCALE = 2.0
CHECKING_SHARES = (0.86, 0.06, 0.02, 0.06)
TRAINING_SHARES = (0.3, 0.5, 0.05, 0.15)
# Every mode gets at least this share of what an even split would give it.
SMALLEST_ALLOCATION = 0.05
# The degrees of freedom of a blend's t distributions.
FREEDOM = 5
# Smaller exponentials add nothing, and subnormal ones are a hundred times slower.
LEAST_EXPONENT = -300.0
# A blend's t distributions are read in blocks of so many values, which stay in the cache.
BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class Proposed:
    points: Tensor
    log_proposal: Tensor
    log_map: Tensor
    """The log density of the uncorrected draws, whose bias the weights measure."""
    reference: Tensor
    """The points before the map."""


class Proposal(Record, ABC):
    @abstractmethod
    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        """Independent draws."""

    @abstractmethod
    def log_prob(self, points: Tensor) -> Tensor:
        """`log_proposal` at any points."""


@dataclass(frozen=True, eq=False)
class Defensive(Proposal):
    """The map applied to a mixture of its reference, wider normals, and heavy tails.

    The map is Lipschitz, so its own tails are Gaussian, and any heavier tail would give weights
    of infinite variance. Such tails usually belong to a single parameter, so the heavy share
    stretches one parameter's direction at a time, and stays useful in many dimensions.
    """

    map: TransportMap
    shares: tuple[float, ...] = CHECKING_SHARES
    """Of the widenings, the heavy tails, and then each focus."""
    foci: Tensor | None = None
    """Normals placed where the map is known to be thin: in each row, a mean and then an sd."""

    def reference(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws of the mixture, before the map."""
        x = self.map.reference(count, generator)
        kinds = categorical(x.new_tensor(self.shares).log(), generator, count)
        normals = x.new_zeros(len(WIDENINGS) + 1, self.map.dim + 1)
        normals[:, -1] = x.new_tensor([*self._scales(), 1.0])
        if self.foci is not None:
            normals = torch.cat([normals, self.foci])
            own = normals.index_select(0, kinds)
            x = own[:, :-1].addcmul(x, own[:, -1:])
        else:
            x *= normals[:, -1].index_select(0, kinds)[:, None]
        heavy = (kinds == len(WIDENINGS)).nonzero()[:, 0]
        axes = (uniform(len(heavy), x, generator) * self.map.dim).long()
        u = uniform(len(heavy), x, generator)
        stretch = HEAVY_SCALE * (math.pi * (u - 0.5)).tan()
        directions = self.directions()
        if directions is None:
            x[heavy, axes] = stretch
        else:
            rows, ways = x.index_select(0, heavy), directions.index_select(0, axes)
            x[heavy] = rows.addcmul((stretch - (rows * ways).sum(1))[:, None], ways)
        return x

    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        x = self.reference(count, generator)
        # The costly work comes last, after every step that makes the host wait for a device.
        log_ratio = self.log_ratio(x)
        points, log_map = self.map.push(x)
        return Proposed(points, log_map + log_ratio, log_map, x)

    def log_prob(self, points: Tensor) -> Tensor:
        x = self.map.inverse(points)
        return self.map.push(x)[1] + self.log_ratio(x)

    def _scales(self) -> list[float]:
        return [1 + step / self.map.dim**0.5 for step in WIDENINGS]

    def directions(self) -> Tensor | None:
        """For each parameter, the unit vector that moves it most; None if these are the axes."""
        scale = self.map.scale
        return None if scale.ndim == 1 else scale / scale.norm(dim=1, keepdim=True)

    def log_ratio(self, x: Tensor) -> Tensor:
        """The log of the mixture's density over the standard normal's."""
        dim, directions = self.map.dim, self.directions()
        squared, scales = x.square() @ x.new_ones(dim), x.new_tensor(self._scales())[:, None]
        terms = [torch.addcmul(-dim * scales.log(), (1 - scales**-2) / 2, squared)]
        # The mean over the directions of a Cauchy's density over a normal's, scaled by the largest.
        halves = (x.mT if directions is None else directions @ x.mT).square().mul_(0.5)
        top = halves.detach().amax(0)
        ratios = (halves - top).clamp_(min=LEAST_EXPONENT).exp_() / (halves + HEAVY_SCALE**2 / 2)
        terms.append((top + (ratios.mean(0) * (HEAVY_SCALE / math.sqrt(2 * math.pi))).log())[None])
        if self.foci is not None:
            means, sds = self.foci[:, :-1], self.foci[:, -1:]
            distances = torch.addmm(squared + means.square().sum(1, True), means, x.mT, alpha=-2)
            terms.append((squared - distances / sds.square()) / 2 - dim * sds.log())
        return (torch.cat(terms) + x.new_tensor(self.shares).log()[:, None]).logsumexp(0)


@dataclass(frozen=True, eq=False)
class Blend(Proposal):
    """A defensive proposal, with Student's t distributions where the posterior outruns the map."""

    main: Defensive
    centers: Tensor
    factors: Tensor
    """(count, d, d), lower triangular."""
    shares: Tensor
    """Of each t. `main` has the rest."""

    @property
    def map(self) -> TransportMap:
        return self.main.map

    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        transport, x = self.main.map, self.main.reference(count, generator)
        kinds = torch.searchsorted(self.shares.cumsum(0), uniform(count, x, generator))
        rows = kinds < len(self.shares)
        if len(kinds := kinds[rows]):
            normals = standard_normal(len(kinds), transport.dim + FREEDOM, generator).to(x.device)
            t = normals[:, FREEDOM:] / normals[:, :FREEDOM].square().mean(1, keepdim=True).sqrt()
            x[rows] = transport.inverse(
                self.centers[kinds] + (self.factors[kinds] @ t[..., None])[..., 0]
            )
        points, log_map = transport.push(x)
        return Proposed(points, self._mixed(points, log_map + self.main.log_ratio(x)), log_map, x)

    def log_prob(self, points: Tensor) -> Tensor:
        return self._mixed(points, self.main.log_prob(points))

    def _mixed(self, points: Tensor, log_main: Tensor) -> Tensor:
        dim, squares = points.shape[1], points.new_empty(len(self.shares), len(points))
        inverses = torch.linalg.solve_triangular(self.factors, identity(points), upper=False)
        size = block_rows(max(1, BLOCK_VALUES // self.centers.numel()), points.device)
        for block, part in zip(points.split(size), squares.split(size, 1), strict=True):
            gaps = block.mT.contiguous() - self.centers[:, :, None]
            part.copy_((inverses @ gaps).square_().sum(1))
        power = (FREEDOM + dim) / 2
        constant = (
            math.lgamma(power) - math.lgamma(FREEDOM / 2) - dim * math.log(FREEDOM * math.pi) / 2
        )
        heights = self.shares.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1) + constant
        others = (heights[:, None] - power * (squares / FREEDOM).log1p()).logsumexp(0)
        return others.logaddexp(log_main + (1 - self.shares.sum()).log())


@dataclass(frozen=True, eq=False)
class Atlas(Proposal):
    """One proposal for each mode, each aimed at that mode's share of the posterior.

    Mode k's share is p(y) r_k(y), where r comes from `gates`. The shares sum to p, so a draw of
    mode k has the weight p r_k / (π_k g_k), and no other mode's map has to be inverted.
    """

    gates: Mixture
    charts: tuple[Defensive | Blend, ...]

    def _log_allocation(self) -> Tensor:
        weights = self.gates.log_weights.exp().clamp(min=SMALLEST_ALLOCATION / len(self.charts))
        return (weights / weights.sum()).log()

    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        allocation = self._log_allocation()
        labels = categorical(allocation, generator, count)
        points = allocation.new_empty(count, self.charts[0].map.dim)
        reference = torch.empty_like(points)
        log_proposal, log_map = allocation[labels], self.gates.log_weights[labels]
        for label in labels.unique().tolist():
            rows = labels == label
            local = self.charts[label].propose(int(rows.sum()), generator)
            points[rows], reference[rows] = local.points, local.reference
            log_proposal[rows] += local.log_proposal
            log_map[rows] += local.log_map
        share = self.gates.log_shares(points).gather(1, labels[:, None])[:, 0]
        return Proposed(points, log_proposal - share, log_map - share, reference)

    def log_prob(self, points: Tensor) -> Tensor:
        shares, labels = self.gates.log_shares(points).max(1)
        result = self._log_allocation()[labels] - shares
        for label in labels.unique().tolist():
            result[labels == label] += self.charts[label].log_prob(points[labels == label])
        return result
