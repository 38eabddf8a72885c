"""Quadratic potentials, whose gradients are the affine maps."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.potentials.base import NEWTON_TOLERANCE, Potential, log_det


def identity(like: Tensor, size: int | None = None) -> Tensor:
    """The identity matrix for the last axis of `like`, on its device."""
    return torch.eye(like.shape[-1] if size is None else size, dtype=like.dtype, device=like.device)


@dataclass(frozen=True, eq=False)
class QuadraticForm(Potential):
    """u(x) = ½ xᵀAx + bᵀx, with A positive definite."""

    shift: Tensor

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A times each row."""

    @abstractmethod
    def solve(self, z: Tensor) -> Tensor:
        """A⁻¹ times each row."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """log det A."""

    def matrix(self) -> Tensor:
        return self.apply(identity(self.shift))

    def value(self, x: Tensor) -> Tensor:
        return ((0.5 * self.apply(x) + self.shift) * x).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        return self.apply(x) + self.shift

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x), self.matrix().expand(len(x), -1, -1)

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, and (m, n) coefficients and (m, d²) matrices that sum to the Hessian."""
        return self.gradient(x), x.new_ones(1, len(x)), self.matrix().reshape(1, -1)

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x), self.log_det().expand(len(x))

    def newton_step(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        residual = z - self.gradient(x)
        return residual, self.solve(residual)

    def guess(self, z: Tensor) -> Tensor:
        return self.solve(z - self.shift)

    def invert(
        self, z: Tensor, start: Tensor | None = None, tolerance: float = NEWTON_TOLERANCE
    ) -> Tensor:
        return self.guess(z).detach()


@dataclass(frozen=True, eq=False)
class Quadratic(QuadraticForm):
    """A = CCᵀ, where C is the lower triangle of `factor`."""

    factor: Tensor
    trainable = ("shift", "factor")

    @classmethod
    def standard(cls, like: Tensor) -> Quadratic:
        """½|x|², whose gradient is the identity."""
        return cls(like.new_zeros(like.shape[-1]), identity(like))

    def matrix(self) -> Tensor:
        factor = self.factor.tril()
        return factor @ factor.mT

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.matrix()

    def solve(self, z: Tensor) -> Tensor:
        return torch.cholesky_solve(z.mT, self.factor.tril()).mT

    def log_det(self) -> Tensor:
        return log_det(self.factor)


@dataclass(frozen=True, eq=False)
class LowRank(QuadraticForm):
    """A = D (I + U (Λ - I) Uᵀ) D, with D diagonal and r orthonormal columns in U.

    A product or a solve costs O(d r) and the determinant O(d + r). Λ may be below one, so the
    form can narrow a direction as well as widen it.
    """

    log_diagonal: Tensor
    log_eigenvalues: Tensor
    basis: Tensor
    trainable = ("shift", "log_diagonal", "log_eigenvalues")

    def _power(self, x: Tensor, power: int) -> Tensor:
        diagonal = (power * self.log_diagonal).exp()
        x = x * diagonal
        along = (x @ self.basis) * (power * self.log_eigenvalues).expm1()
        return torch.addmm(x, along, self.basis.mT) * diagonal

    def apply(self, x: Tensor) -> Tensor:
        return self._power(x, 1)

    def solve(self, z: Tensor) -> Tensor:
        return self._power(z, -1)

    def log_det(self) -> Tensor:
        return 2 * self.log_diagonal.sum() + self.log_eigenvalues.sum()
