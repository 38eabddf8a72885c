"""Functions of the globals, on which the groups' shapes are regressed.

A group's precision is a sum of terms such as 1/τ² and n/σ², so its log scale is a softplus of
log τ, and its shrinkage a logistic function. The features are products of such pieces, which stay
right far out in a neck, where a polynomial would not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import mul

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otstan.maps.groups import lasting, picked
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
    def _kinds(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which pieces are u itself and which are hinges, and the slope and offset of each u."""
        one = self.kinds == ONE
        offsets = (-self.knots * self.slopes).masked_fill(one, 1.0)
        return one | (self.kinds == LINE), self.kinds == HINGE, self.slopes * ~one, offsets

    @lasting
    def _used(self) -> Tensor:
        return self.terms.mT.flatten()

    def _pieces(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """The pieces, and the logistic function of each u."""
        line, hinge, slopes, offsets = self._kinds
        u = offsets.addcmul(picked(shared, self.axes), slopes)
        step = u.sigmoid()
        return u.where(line, softplus(u).where(hinge, step)), step

    def pieces(self, shared: Tensor) -> Tensor:
        return self._pieces(shared)[0]

    def __call__(self, shared: Tensor) -> Tensor:
        return self.with_pullback(shared)[0]

    def with_pullback(self, shared: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The features, and the function from a gradient in them to one in the globals."""
        pieces, step = self._pieces(shared)
        factors = picked(pieces, self._used).chunk(self.terms.shape[1], dim=1)

        def pulled(by_features: Tensor) -> Tensor:
            line, hinge, slopes, _ = self._kinds
            rates = step.where(hinge, step.addcmul(step, step, value=-1)).masked_fill_(line, 1.0)
            others = (factors[:i] + factors[i + 1 :] for i in range(len(factors)))
            by_factors = torch.cat([reduce(mul, rest, by_features) for rest in others], dim=1)
            by_factors *= picked(rates.mul_(slopes), self._used)
            # A product with units adds in a fixed order, which `index_add` does not on a GPU.
            return by_factors @ identity(shared)[self.axes[self._used]]

        return reduce(mul, factors), pulled

    def using(self, terms: Tensor) -> Features:
        """These terms, and only the pieces that they need."""
        used, terms = torch.unique(terms, return_inverse=True)
        return Features(
            self.axes[used], self.knots[used], self.slopes[used], self.kinds[used], terms
        )
