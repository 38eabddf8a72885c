"""How one factor's effects follow another's, which they cease to do as their own scale closes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from otstan.records import Record


@dataclass(frozen=True, eq=False)
class Leaning(Record):
    """The map from y to t, where t = y + gates · Σ weight · matrix (t - center).

    The coordinates come in blocks, and each leans only on the blocks before it. So the determinant
    is one. A gate is the data's share of that coordinate's precision, which is logistic in the log
    of its scale. The first matrix has the weight one. Each other has the tanh of a global that
    turns the leaning, as a correlation does.
    """

    edges: tuple[int, ...]
    """Where each block ends."""
    matrices: Tensor
    center: Tensor
    logits: Tensor
    """(1 + globals, coordinates): the gates' logits, as an affine function of the globals."""
    turns: Tensor
    """(1 + globals, matrices - 1): the same for the weights' arguments."""

    def _at(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """The gates, and the weights as (matrices, n, 1)."""
        gates = torch.addmm(self.logits[0], shared, self.logits[1:]).sigmoid()
        weights = torch.addmm(self.turns[0], shared, self.turns[1:]).tanh()
        return gates, pad(weights, (1, 0), value=1).mT[..., None]

    def _pulls(self, t: Tensor) -> Tensor:
        own = slice(self.edges[-2])
        return (t[:, own] - self.center[own]) @ self.matrices[..., own].mT

    def forward(self, shared: Tensor, y: Tensor) -> Tensor:
        (gates, weights), y = self._at(shared), y - self.center
        t = y[:, : self.edges[0]]
        for start, stop in pairwise(self.edges):
            pulls = (t @ self.matrices[:, start:stop, :start].mT * weights).sum(0)
            t = torch.cat([t, y[:, start:stop].addcmul(gates[:, start:stop], pulls)], dim=1)
        return t + self.center

    def inverse(self, shared: Tensor, t: Tensor) -> Tensor:
        gates, weights = self._at(shared)
        return t.addcmul(gates, (self._pulls(t) * weights).sum(0), value=-1)

    def pull(self, shared: Tensor, t: Tensor, by_t: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient at t, as those in the globals and in y."""
        (gates, weights), by_y = self._at(shared), by_t.clone()
        for start, stop in reversed(list(pairwise(self.edges))):
            by_pulls = by_y[:, start:stop] * gates[:, start:stop]
            by_y[:, :start] += (by_pulls @ self.matrices[:, start:stop, :start] * weights).sum(0)
        terms = self._pulls(t) * (by_y * gates)
        by_logits = (terms * weights).sum(0) * (1 - gates)
        by_turns = (terms.sum(2) * (1 - weights[..., 0].square()))[1:].mT
        return by_logits @ self.logits[1:].mT + by_turns @ self.turns[1:].mT, by_y
