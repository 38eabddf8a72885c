"""Functions of the globals, on which the groups' shapes are regressed.

A group's precision is a sum of terms such as 1/τ² and n/σ², so its log scale is a softplus of
log τ, and its shrinkage a logistic function. The features are products of such pieces, which stay
right far out in a neck, where a polynomial would not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import mul

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otstan.maps.groups import lasting
from otstan.potentials.quadratic import identity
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

    @lasting
    def _selectors(self) -> Tensor:
        """For each kind, which pieces are of it."""
        return self.kinds == torch.arange(STEP + 1, device=self.kinds.device)[:, None]

    def _arguments(self, shared: Tensor) -> Tensor:
        return (shared.index_select(1, self.axes) - self.knots) * self.slopes

    def pieces(self, shared: Tensor) -> Tensor:
        u, (one, line, hinge, _) = self._arguments(shared), self._selectors
        return u.where(line, softplus(u).where(hinge, u.sigmoid())).masked_fill(one, 1.0)

    def _factors(self, shared: Tensor) -> Tensor:
        """(n, factors, features)."""
        chosen = self.pieces(shared).index_select(1, self.terms.mT.flatten())
        return chosen.view(-1, *self.terms.mT.shape)

    def __call__(self, shared: Tensor) -> Tensor:
        return reduce(mul, self._factors(shared).unbind(1))

    def gradient(self, shared: Tensor, by_features: Tensor) -> Tensor:
        """From a gradient in the features to one in the globals."""
        factors, (one, line, hinge, _) = self._factors(shared), self._selectors
        step = self._arguments(shared).sigmoid_()
        rates = step.where(hinge, step.addcmul(step, step, value=-1)).masked_fill_(line, 1.0)
        others = (factors.roll(turn, 1) for turn in range(1, factors.shape[1]))
        by_factors = reduce(mul, others, by_features[:, None]).flatten(1)
        used = self.terms.mT.flatten()
        rates = rates.masked_fill_(one, 0.0).mul_(self.slopes).index_select(1, used)
        # A product with units adds in a fixed order, which `index_add` does not on a GPU.
        return (by_factors * rates) @ identity(shared)[self.axes[used]]

    def using(self, terms: Tensor) -> Features:
        """These terms, and only the pieces that they need."""
        used, terms = torch.unique(terms, return_inverse=True)
        return Features(
            self.axes[used], self.knots[used], self.slopes[used], self.kinds[used], terms
        )
