"""Importance weights: a pool of evaluated proposals, and what its weights say."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.maps.proposal import Proposal, Proposed
from otstan.targets.density import Density

# The limit of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling".
PARETO_LIMIT = 0.7
# k̂ sees only the shape of the largest weights, and so raises false alarms when all are nearly
# equal. The tail is harmless when it holds no more than this share of the total beyond the
# level where it starts.
HARMLESS_TAIL = 0.01
# A device maps the next chunk of a large pool while Stan evaluates the last.
CHUNK_POINTS = 8192


@dataclass(frozen=True, eq=False)
class Pool:
    points: Tensor
    log_density: Tensor
    log_proposal: Tensor
    log_map: Tensor

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: Pool) -> Pool:
        names = [field.name for field in fields(self)]
        return Pool(*(torch.cat([getattr(self, name), getattr(other, name)]) for name in names))

    @cached_property
    def log_weights(self) -> Tensor:
        return (self.log_density - self.log_proposal).nan_to_num(-math.inf, -math.inf, -math.inf)

    @cached_property
    def weights(self) -> Tensor:
        """Weights towards the posterior, summing to one; all zero if no point has density."""
        return self.log_weights.softmax(0).nan_to_num(0)

    @cached_property
    def map_weights(self) -> Tensor:
        """Weights towards the map's own distribution."""
        return (self.log_map - self.log_proposal).nan_to_num(-math.inf).softmax(0)

    @property
    def ess(self) -> float:
        total = float(self.weights.square().sum())
        return 1 / total if total else 0.0

    @property
    def affinity(self) -> float:
        """The squared Bhattacharyya coefficient of map and posterior: 1 if they are the same."""
        return float((self.weights * self.map_weights).sqrt().sum() ** 2)

    @property
    def divergence(self) -> float:
        """-4 log `affinity`. Near zero this is the variance of log p - log q, or twice the KL."""
        return -4 * math.log(max(self.affinity, 1e-300))

    @property
    def overlap(self) -> float:
        """2 log ∫ √(p q). Unlike `affinity`, it falls when the pool itself misses mass."""
        return self.log_mass - self.divergence / 4

    @property
    def elbo(self) -> float:
        """The paper's objective, E_q[log p - log q], with a finite charge for failed points."""
        sound = self.log_density.isfinite() & self.log_map.isfinite()
        weights = self.map_weights[sound]
        share = float(weights.sum())
        if not share > 0:
            return -math.inf
        ratios = (self.log_density - self.log_map)[sound]
        return float(weights @ ratios) / share + 2 * math.log(share)

    @property
    def log_mass(self) -> float:
        """The log of the density's integral."""
        return float(self.log_weights.logsumexp(0)) - math.log(len(self))

    @property
    def log_mass_error(self) -> float:
        return math.sqrt(max(1 / self.ess - 1 / len(self), 0)) if self.ess else math.inf

    @cached_property
    def _tail(self) -> Tensor:
        """How far each of the largest weights exceeds the next one below them, ascending."""
        size = int(min(len(self) / 5, 3 * math.sqrt(len(self))))
        top = self.weights.topk(size + 1).values.flip(0)
        return top[1:] - top[0]

    @cached_property
    def pareto_k(self) -> float:
        return pareto_shape(self._tail)

    @property
    def harmless_tail(self) -> bool:
        return float(self._tail.sum()) <= HARMLESS_TAIL

    @property
    def light_tailed(self) -> bool:
        return self.ess > 0 and (self.harmless_tail or self.pareto_k <= PARETO_LIMIT)


def weigh(
    density: Density,
    proposal: Proposal,
    count: int,
    generator: torch.Generator,
    earlier: Pool | None = None,
) -> Pool:
    """Draw from the proposal and evaluate the density, without gradients.

    The points follow those of an `earlier` pool from the same proposal.
    """
    if count > density.allowance:
        raise BudgetExhausted
    sizes = deque(min(CHUNK_POINTS, count - done) for done in range(0, count, CHUNK_POINTS))
    chunks: deque[Proposed] = deque()

    def propose_next() -> None:
        chunks.append(proposal.propose(sizes.popleft(), generator))

    def parts() -> Iterator[tuple[Tensor, ...]]:
        if earlier:
            yield earlier.points, earlier.log_density, earlier.log_proposal, earlier.log_map
        propose_next()
        while chunks:
            new, more = chunks.popleft(), propose_next if sizes else None
            values = density.evaluate(new.points, gradient=False, meanwhile=more, pooled=True)
            yield new.points, values[0], new.log_proposal, new.log_map

    return Pool(*stacked(parts(), count + len(earlier or ())))


def stacked(parts: Iterable[Sequence[Tensor]], count: int) -> list[Tensor]:
    """Each part's tensors below the last part's, `count` rows in all. No part is held for long."""
    wholes: list[Tensor] = []
    done = 0
    for part in parts:
        wholes = wholes or [own.new_empty(count, *own.shape[1:]) for own in part]
        for whole, own in zip(wholes, part, strict=True):
            whole[done : done + len(own)] = own
        done += len(part[0])
    return wholes


def pareto_shape(excess: Tensor) -> float:
    """The generalised Pareto shape of ascending exceedances, by Zhang and Stephens (2009)."""
    count = len(excess)
    if count < 5 or not excess[-1] > 0:
        return -math.inf if count >= 5 else math.inf
    excess = excess / excess[-1]
    quartile = excess[int(count / 4 + 0.5) - 1].clamp(min=1e-100)
    size = 30 + int(math.sqrt(count))
    ranks = torch.arange(1, size + 1, dtype=excess.dtype, device=excess.device)
    grid = 1 + (1 - (size / (ranks - 0.5)).sqrt()) / (3 * quartile)
    shapes = (-grid[:, None] * excess).log1p().mean(1)
    profile = count * ((-grid / shapes).log() - shapes - 1)
    best = profile.nan_to_num(-math.inf).softmax(0) @ grid
    return float((-best * excess).log1p().mean())
