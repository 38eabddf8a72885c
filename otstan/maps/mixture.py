"""A mixture of Gaussians, one for each mode, which divides the posterior among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.records import Record


@dataclass(frozen=True, eq=False)
class Mixture(Record):
    """Affine maps with weights. A posterior with one mode has one part."""

    parts: tuple[TransportMap, ...]
    log_weights: Tensor

    @classmethod
    def of(cls, part: TransportMap) -> Mixture:
        return cls((part,), part.center.new_zeros(1))

    def log_joint(self, y: Tensor) -> Tensor:
        """(n, parts)."""
        return torch.stack([part.log_prob(y) for part in self.parts], dim=1) + self.log_weights

    def log_prob(self, y: Tensor) -> Tensor:
        return self.log_joint(y).logsumexp(1)

    def log_shares(self, y: Tensor) -> Tensor:
        """The log of each part's share of each point, (n, parts)."""
        if len(self.parts) == 1:
            return y.new_zeros(len(y), 1)
        return self.log_joint(y).nan_to_num(nan=-1e300, neginf=-1e300).log_softmax(1)

    def each(
        self, method: Callable[[TransportMap, Tensor], Tensor], labels: Tensor, rows: Tensor
    ) -> Tensor:
        """Apply a method of each row's part to that row."""
        if len(self.parts) == 1:
            return method(self.parts[0], rows)
        result = torch.empty_like(rows)
        for label in labels.unique().tolist():
            chosen = labels == label
            result[chosen] = method(self.parts[label], rows[chosen])
        return result

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        labels = categorical(self.log_weights.expand(count, -1), generator)
        return self.each(TransportMap.forward, labels, self.parts[0].reference(count, generator))


def uniform(count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """(count,) draws from the open unit interval, on the device of `like`."""
    draws = torch.rand(count, generator=generator, dtype=torch.float64)
    return draws.clamp(min=torch.finfo(torch.float64).eps).to(like.device)


def categorical(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """One index for each row of unnormalised log weights."""
    cumulative = log_weights.softmax(1).cumsum(1)[:, :-1]
    return (cumulative < uniform(len(log_weights), log_weights, generator)[:, None]).sum(1)
