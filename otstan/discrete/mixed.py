"""The mixed map: a level by the highest score, and continuous values by that level's gradient."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.discrete.levels import level_indices
from otstan.discrete.probit import one_hot_probabilities, ordinal_probability, safe_log
from otstan.errors import ArgumentError
from otstan.maps.continuous import TransportMap, standard_normal
from otstan.records import Record

# Draws are made in blocks of about this many reference coordinates or scores.
BLOCK_ELEMENTS = 2**21


class DiscreteMap(Record, ABC):
    """A map from N(0, I) on R^dim to points that hold discrete values, then continuous ones."""

    frame: TransportMap
    """The affine frame in which the continuous part is a convex gradient."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The reference's dimension: the embedding's, and then the continuous parameters'."""

    @abstractmethod
    def _forward(self, x: Tensor) -> Tensor: ...

    @property
    def _block(self) -> int:
        return max(1, BLOCK_ELEMENTS // self.dim)

    @property
    def device(self) -> torch.device:
        return self.frame.device

    def forward(self, x: Tensor) -> Tensor:
        """Reference points (n, dim) to posterior points."""
        parts = self._checked(x, self.dim).split(self._block)
        return torch.cat([self._forward(part) for part in parts])

    __call__ = forward

    def inverse(self, y: Tensor) -> Tensor:
        raise ArgumentError(
            "A map onto discrete values sends many points to one: it has no inverse."
        )

    def reference(self, count: int, generator: torch.Generator) -> Tensor:
        return standard_normal(count, self.dim, generator).to(self.device)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        sizes = [min(self._block, count - done) for done in range(0, count, self._block)]
        return torch.cat([self._forward(self.reference(size, generator)) for size in sizes])

    def _checked(self, points: Tensor, width: int) -> Tensor:
        points = torch.as_tensor(points, dtype=torch.float64, device=self.device)
        if points.ndim != 2 or points.shape[1] != width:
            raise ArgumentError(
                f"The map takes points of shape (n, {width}), but got {tuple(points.shape)}."
            )
        return points


@dataclass(frozen=True, eq=False)
class MixedMap(DiscreteMap):
    """τ = argmax_k ⟨x₁, b_k⟩ + φ_k(x₂) and ζ = κ ∇φ_τ(x₂), in the frame: the paper's Theorem 1."""

    frame: TransportMap
    levels: Tensor
    """(K, variables)."""
    charts: tuple[TransportMap, ...]
    """x₂ ↦ ζ at each level. A chart's scale is a multiple of the frame's."""
    intercepts: Tensor
    """(K,): the constant of each φ_k, over `scale`."""
    ordinal: bool
    """Whether b_k is `scale` times the level itself, or times the k-th unit vector."""
    scale: float
    kappa: float
    trainable = ("charts", "intercepts")

    @property
    def dim(self) -> int:
        return (1 if self.ordinal else len(self.levels)) + self.frame.dim

    @property
    def positions(self) -> Tensor:
        """The ordinal levels, centred. Centring changes no argmax, and saves digits."""
        return self.levels[:, 0] - self.levels[0, 0]

    @property
    def _block(self) -> int:
        return max(1, BLOCK_ELEMENTS // (len(self.levels) + self.frame.dim))

    def potentials(self, x: Tensor) -> Tensor:
        """κ φ_k(x₂) without its constant, as (n, K)."""
        if not self.frame.dim:
            return x.new_zeros(len(x), len(self.levels))
        shifts = self.frame.whiten(torch.stack([chart.center for chart in self.charts]))
        values = [c.potential.value(x) * c.scale.flatten()[0] for c in self.charts]
        return torch.stack(values, dim=1) / self.frame.scale.flatten()[0] + x @ shifts.mT

    def heights(self, x: Tensor) -> Tensor:
        """φ_k(x₂) over `scale`, as (n, K)."""
        return self.potentials(x) / (self.kappa * self.scale) + self.intercepts

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """⟨x₁, b_k⟩ over `scale` as (n, K), and x₂."""
        noise, rest = x.tensor_split([self.dim - self.frame.dim], dim=1)
        return noise * self.positions if self.ordinal else noise, rest

    def log_level(self, heights: Tensor, chosen: Tensor) -> Tensor:
        """log P(τ = chosen | x₂)."""
        if self.ordinal:
            return safe_log(ordinal_probability(heights, self.positions, chosen))
        return safe_log(one_hot_probabilities(heights).gather(1, chosen[:, None])[:, 0])

    def push(self, chosen: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points that the chosen charts give, and their log densities under those charts."""
        continuous, log_chart = torch.zeros_like(x), x.new_zeros(len(x))
        for index in chosen.unique().tolist() if self.frame.dim else ():
            rows = (chosen == index).nonzero()[:, 0]
            continuous[rows], log_chart[rows] = self.charts[index].push(x[rows])
        return torch.cat([self.levels[chosen], continuous], dim=1), log_chart

    def _forward(self, x: Tensor) -> Tensor:
        noise, x = self.split(x)
        chosen = (noise + self.heights(x)).argmax(1)
        continuous = torch.empty_like(x)
        for index in chosen.unique().tolist():
            rows = (chosen == index).nonzero()[:, 0]
            continuous[rows] = self.charts[index].forward(x[rows])
        return torch.cat([self.levels[chosen], continuous], dim=1)

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density, (n,), of the map's draws at posterior points."""
        count = self.levels.shape[1]
        y = self._checked(y, count + self.frame.dim)
        indices, x = level_indices(self.levels, y[:, :count]), y[:, count:].clone()
        chosen = indices.clamp(min=0)
        for index in chosen.unique().tolist() if self.frame.dim else ():
            x[chosen == index] = self.charts[index].inverse(y[chosen == index, count:])
        result = self.log_level(self.heights(x), chosen) + self.push(chosen, x)[1]
        return result.where(indices >= 0, -math.inf)

    def __repr__(self) -> str:
        return (
            f"MixedMap(levels={len(self.levels)}, continuous={self.frame.dim}, "
            f"ordinal={self.ordinal}, scale={self.scale:.3g}, kappa={self.kappa:.3g})"
        )
