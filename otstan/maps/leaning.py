"""How one factor's effects follow another's, which they cease to do as their own scale closes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from otstan.records import Record


@dataclass(frozen=True, eq=False)
class Leaning(Record):
    """The map from y to t, where t = y + gates(globals) · matrix (t - center).

    The coordinates come in blocks, and each leans only on the blocks before it. So the determinant
    is one. A gate is the data's share of that coordinate's precision, which is logistic in the log
    of its scale.
    """

    edges: tuple[int, ...]
    """Where each block but the first begins, and then where the last ends."""
    matrix: Tensor
    center: Tensor
    logits: Tensor
    """(1 + globals, coordinates): the gates' logits, as an affine function of the globals."""

    def _gates(self, shared: Tensor) -> Tensor:
        return torch.addmm(self.logits[0], shared, self.logits[1:]).sigmoid()

    def _pulls(self, t: Tensor) -> Tensor:
        own = slice(self.edges[-2])
        return (t[:, own] - self.center[own]) @ self.matrix[:, own].mT

    def forward(self, shared: Tensor, y: Tensor) -> Tensor:
        gates, y = self._gates(shared), y - self.center
        t = y[:, : self.edges[0]]
        for start, stop in pairwise(self.edges):
            pulls = t @ self.matrix[start:stop, :start].mT
            t = torch.cat([t, y[:, start:stop].addcmul(gates[:, start:stop], pulls)], dim=1)
        return t + self.center

    def inverse(self, shared: Tensor, t: Tensor) -> Tensor:
        return t.addcmul(self._gates(shared), self._pulls(t), value=-1)

    def pull(self, shared: Tensor, t: Tensor, by_t: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient at t, as those in the globals and in y."""
        gates, by_y = self._gates(shared), by_t.clone()
        for start, stop in reversed(list(pairwise(self.edges))):
            own = slice(start, stop)
            by_y[:, :start] += (by_y[:, own] * gates[:, own]) @ self.matrix[own, :start]
        return (by_y * self._pulls(t) * gates * (1 - gates)) @ self.logits[1:].mT, by_y
