"""Functions of the globals, on which the groups' shapes are regressed.

A group's precision is a sum of terms such as 1/τ² and n/σ², so its log scale is a softplus of
log τ, and its shrinkage a logistic function. The features are products of such pieces, which stay
right far out in a neck, where a polynomial would not.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otstan.records import Record

ONE, LINE, HINGE, STEP = range(4)


@dataclass(frozen=True, eq=False)
class Features(Record):
    """Each piece is 1, or u, softplus(u) or logistic(u), for u = slope · (global - knot)."""

    axes: Tensor
    knots: Tensor
    slopes: Tensor
    kinds: Tensor
    terms: Tensor
    """(features, factors): the pieces that each feature is the product of."""

    def pieces(self, shared: Tensor) -> Tensor:
        u = (shared.index_select(1, self.axes) - self.knots) * self.slopes
        curved = softplus(u).where(self.kinds == HINGE, u.sigmoid())
        return u.where(self.kinds == LINE, curved).masked_fill(self.kinds == ONE, 1.0)

    def __call__(self, shared: Tensor) -> Tensor:
        pieces = self.pieces(shared)
        first, *others = (pieces.index_select(1, column) for column in self.terms.mT)
        for other in others:
            first = first * other
        return first

    def using(self, terms: Tensor) -> Features:
        """These terms, and only the pieces that they need."""
        used, terms = torch.unique(terms, return_inverse=True)
        return Features(
            self.axes[used], self.knots[used], self.slopes[used], self.kinds[used], terms
        )
