"""The map for continuous parameters: the gradient of a convex potential, in a fixed frame."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from otstan.errors import ArgumentError
from otstan.potentials.base import Potential
from otstan.potentials.quadratic import LowRank, Quadratic, QuadraticForm
from otstan.records import Record

# Work goes in blocks of about this many numbers, which keeps its temporaries in the CPU's cache
# and bounds the memory of any request.
BLOCK_ELEMENTS = 2**15
HESSIAN_BLOCK_ELEMENTS = 2**20
# In few dimensions the units' values are the largest temporaries, and set the upper limit on rows.
SMALLEST_BLOCK, LARGEST_BLOCK = 256, 2048
# A GPU needs far larger blocks to be busy, and has the memory for them.
DEVICE_BLOCKS = 32
# numpy draws normals three times as fast as torch, which repays starting it from this many.
MANY_NORMALS = 2**13


def reference_log_prob(x: Tensor) -> Tensor:
    """The standard normal's log density."""
    return -0.5 * (x.square().sum(-1) + x.shape[-1] * math.log(2 * math.pi))


class Map(Record, ABC):
    """An invertible map from N(0, I) to Stan's unconstrained space, with an exact density."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Reference points (n, d) to posterior points (n, d)."""

    @abstractmethod
    def inverse(self, y: Tensor) -> Tensor:
        """Posterior points (n, d) to reference points (n, d)."""

    @abstractmethod
    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`forward(x)`, and the log density of the map's draws there."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density, (n,), of the map's draws at posterior points (n, d)."""
        return self.push(self.inverse(y))[1]

    def reference(self, count: int, generator: torch.Generator) -> Tensor:
        """Standard normal points on the map's device."""
        return standard_normal(count, self.dim, generator).to(self.device)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self.forward(self.reference(count, generator))

    def _checked(self, points: Tensor) -> Tensor:
        points = torch.as_tensor(points, dtype=torch.float64, device=self.device)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise ArgumentError(
                f"The map takes points of shape (n, {self.dim}), but got {tuple(points.shape)}."
            )
        return points


@dataclass(frozen=True, eq=False)
class TransportMap(Map):
    """T(x) = center + scale · ∇u(x), from N(0, I) to Stan's unconstrained space.

    T is the optimal transport map for the cost |scale⁻¹(T(x) - center) - x|². In the Euclidean
    geometry `scale` is a multiple of the identity, and T is itself a convex gradient.
    """

    center: Tensor
    scale: Tensor
    """A lower triangular (d, d) matrix, or the (d,) diagonal of one."""
    potential: Potential
    trainable = ("potential",)

    @classmethod
    def gaussian(cls, center: Tensor, factor: Tensor) -> TransportMap:
        """The affine map onto N(center, factor · factorᵀ), for a lower triangular factor."""
        return cls(center, factor, Quadratic.standard(center))

    @classmethod
    def diagonal(cls, center: Tensor, scale: Tensor) -> TransportMap:
        """The affine map onto independent normals."""
        zeros = torch.zeros_like(center)
        return cls(center, scale, LowRank(zeros, zeros, zeros[:0], zeros[:, None][:, :0]))

    @property
    def dim(self) -> int:
        return len(self.center)

    @property
    def device(self) -> torch.device:
        return self.center.device

    def forward(self, x: Tensor) -> Tensor:
        x, size = self._checked(x), self._block(BLOCK_ELEMENTS, self.dim)
        return _in_blocks(lambda part: self.unwhiten(self.potential.gradient(part)), x, size)

    def inverse(self, y: Tensor) -> Tensor:
        return _in_blocks(self._invert, self.whiten(self._checked(y)), self._hessian_block)

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self.potential.push(part) for part in x.split(self._hessian_block)]
        z, log_det = (torch.cat(column) for column in zip(*parts, strict=True))
        return self.unwhiten(z), reference_log_prob(x) - log_det - self.scale_log_det()

    def whiten(self, y: Tensor) -> Tensor:
        if self.scale.ndim == 1:
            return (y - self.center) / self.scale
        return torch.linalg.solve_triangular(self.scale.mT, y - self.center, upper=True, left=False)

    def unwhiten(self, z: Tensor) -> Tensor:
        if self.scale.ndim == 1:
            return torch.addcmul(self.center, z, self.scale)
        return torch.addmm(self.center, z, self.scale.mT)

    def whiten_gradient(self, gradient: Tensor) -> Tensor:
        """A gradient with respect to y, as one with respect to the whitened z."""
        return gradient * self.scale if self.scale.ndim == 1 else gradient @ self.scale

    @cached_property
    def _linear(self) -> tuple[Tensor, ...]:
        """An affine map's matrix, or its diagonal D and factors U and V in D + U Vᵀ."""
        form = self.potential
        assert isinstance(form, QuadraticForm)
        if isinstance(form, LowRank) and self.scale.ndim == 1:
            diagonal = form.log_diagonal.exp()
            basis = diagonal[:, None] * form.basis
            left = self.scale[:, None] * basis * form.log_eigenvalues.expm1()
            return self.scale * diagonal.square(), left, basis
        return ((self.scale.diag() if self.scale.ndim == 1 else self.scale) @ form.matrix(),)

    @cached_property
    def _single_factors(self) -> tuple[Tensor, ...]:
        return tuple(factor.float() for factor in self._linear[1:])

    def spread(self, x: Tensor, *, rough: bool = False) -> Tensor:
        """The linear part of an affine map that is no longer in training, applied to each row.

        With `rough`, a low-rank term is taken in single precision, which is quicker.
        """
        if len(self._linear) == 1:
            return x @ self._linear[0].mT
        left, right = self._single_factors if rough else self._linear[1:]
        return _low_rank_product(x, self._linear[0], right, left)

    def pull(self, gradient: Tensor, *, rough: bool = False) -> Tensor:
        """The transpose of `spread`: a gradient with respect to y, as one with respect to x."""
        if len(self._linear) == 1:
            return gradient @ self._linear[0]
        left, right = self._single_factors if rough else self._linear[1:]
        return _low_rank_product(gradient, self._linear[0], left, right)

    def widths(self) -> Tensor:
        """The frame's standard deviation in each coordinate."""
        return self.scale.abs() if self.scale.ndim == 1 else self.scale.norm(dim=1)

    def scale_log_det(self) -> Tensor:
        return (self.scale if self.scale.ndim == 1 else self.scale.diagonal()).abs().log().sum()

    def _invert(self, z: Tensor) -> Tensor:
        x = self.potential.invert(z)
        if torch.is_grad_enabled() and any(t.requires_grad for t in [z, *self.parameters()]):
            # One more Newton step moves nothing, and carries the implicit function's derivative.
            return x + self.potential.newton_step(x, z)[1]
        return x

    @property
    def _hessian_block(self) -> int:
        return self._block(HESSIAN_BLOCK_ELEMENTS, self.dim**2)

    def _block(self, elements: int, per_row: int) -> int:
        rows = min(elements // max(1, per_row), LARGEST_BLOCK)
        return max(SMALLEST_BLOCK, block_rows(rows, self.device))

    def __repr__(self) -> str:
        return f"TransportMap(dim={self.dim}, potential={type(self.potential).__name__})"


def block_rows(rows: int, device: torch.device) -> int:
    """How many rows to work on at once, if the CPU takes so many."""
    return rows if device.type == "cpu" else DEVICE_BLOCKS * rows


def standard_normal(count: int, dim: int, generator: torch.Generator) -> Tensor:
    """(count, dim) float64 draws from a CPU generator, so that a seed means the same anywhere."""
    if count * dim < MANY_NORMALS:
        return torch.randn(count, dim, generator=generator, dtype=torch.float64)
    seed = int(torch.randint(2**63 - 1, (), generator=generator))
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((count, dim)))


def _low_rank_product(rows: Tensor, diagonal: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """rows · (diagonal + first · secondᵀ), with the low-rank term in its factors' precision."""
    return (rows.to(first) @ first @ second.mT).to(rows).addcmul_(rows, diagonal)


def _in_blocks(function: Callable[[Tensor], Tensor], points: Tensor, size: int) -> Tensor:
    if len(points) <= size:
        return function(points)
    return torch.cat([function(part) for part in points.split(size)])
