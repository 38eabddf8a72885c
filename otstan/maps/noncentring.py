"""The change of variables in which the chains of some saved fits move.

A few parents, such as a group's mean and log scale, set the location and the scale of every
other coordinate. New fits use a `LocalMap` for this, so nothing makes one of these but loading.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otstan.records import Record


def features_of(standard: Tensor) -> Tensor:
    """Each parent and its softened size, so that the two tails have slopes of their own.

    A member's scale follows its group's where that is narrow, and its data's where it is wide.
    """
    return torch.cat([standard, standard.hypot(standard.new_ones(()))], dim=1)


@dataclass(frozen=True, eq=False)
class Noncentring(Record):
    """y = offset + f @ location + exp(f @ log_scale) · (u + f @ shift), for the parents' features.

    The parents' own columns are zero, so they are the same in u and y.
    """

    parents: Tensor
    center: Tensor
    width: Tensor
    """With `center`, it standardises the parents."""
    offset: Tensor
    coefficients: Tensor
    """(3, features, d): the location, the log scale and the shift."""

    def _at(self, points: Tensor) -> tuple[Tensor, ...]:
        features = features_of((points.index_select(1, self.parents) - self.center) / self.width)
        location, log_scale, shift = features @ self.coefficients
        return features, location + self.offset, log_scale.exp(), shift

    def forward(self, u: Tensor) -> tuple[Tensor, Pullback]:
        features, location, scale, shift = self._at(u)
        spread = scale * (u + shift)
        return location + spread, Pullback(self, features, scale, spread)

    def push(self, u: Tensor) -> tuple[Tensor, Tensor]:
        points, pullback = self.forward(u)
        return points, pullback.log_det()

    def inverse(self, y: Tensor) -> Tensor:
        _, location, scale, shift = self._at(y)
        return (y - location) / scale - shift

    @cached_property
    def log_det_slopes(self) -> Tensor:
        return self.coefficients[1].sum(1)


@dataclass(frozen=True)
class Pullback:
    """What it takes to turn a log density at some points y into the log density of their u."""

    change: Noncentring
    features: Tensor
    scale: Tensor
    spread: Tensor

    def log_det(self) -> Tensor:
        return self.features @ self.change.log_det_slopes

    def gradient(self, by_y: Tensor) -> Tensor:
        by_u = by_y * self.scale
        return by_u.index_add_(1, self.change.parents, self._by_parents(by_y, by_u))

    def _by_parents(self, by_y: Tensor, by_u: Tensor) -> Tensor:
        """The parents' gradient through their children and the Jacobian."""
        change = self.change
        by_parts = torch.stack([by_y, by_y * self.spread, by_u])
        by_features = torch.addbmm(change.log_det_slopes, by_parts, change.coefficients.mT)
        (standard, size), (direct, by_size) = self.features.chunk(2, 1), by_features.chunk(2, 1)
        return direct.addcmul(by_size, standard / size) / change.width
