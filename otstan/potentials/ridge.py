"""A quadratic plus the paper's convex ridge units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add, matmul

import torch
from torch import Tensor

from otstan.potentials.activations import ACTIVATIONS, Activation
from otstan.potentials.base import Potential, log_det
from otstan.potentials.quadratic import QuadraticForm, identity

# A gradient costs a fifth of a Newton step with its line search, so the inverse starts with these.
SECANT_STEPS = 12
# They end once all but this share of the points have a squared relative error below the first.
GUESSED, UNGUESSED_SHARE = 1e-6, 0.02


@dataclass(frozen=True, eq=False)
class Ridge(Potential):
    """u(x) = q(x) + Σ_m g_m² F_m(a_m·x + w_m), for a quadratic q.

    ∇u = ∇q + Σ g² F′ a and ∇²u = A + Σ g² F″ a aᵀ. With fewer units than dimensions the
    determinant and the Newton step go through an m × m matrix, and no d × d one is formed.
    """

    base: QuadraticForm
    directions: Tensor
    """a, (m, d)."""
    offsets: Tensor
    """w, (m,)."""
    gains: Tensor
    """g, (m,)."""
    activations: tuple[str, ...]
    """The units are split evenly among these, in order."""
    trainable = ("base", "directions", "offsets", "gains")

    def arguments(self, x: Tensor) -> Tensor:
        """a·x + w as (m, n), so that each activation works on one contiguous block."""
        return torch.addmm(self.offsets[:, None], self.directions, x.mT)

    def each(self, pick: Callable[[Activation], Callable[..., Tensor]], *inputs: Tensor) -> Tensor:
        """Apply one function of each unit's activation to (m, n) inputs."""
        blocks = (item.tensor_split(len(self.activations)) for item in inputs)
        parts = zip(self.activations, *blocks, strict=True)
        return torch.cat([pick(ACTIVATIONS[name])(*block) for name, *block in parts])

    def slopes(self, arguments: Tensor) -> tuple[Tensor, Tensor]:
        """F′ and F″, each (m, n)."""
        blocks = zip(self.activations, arguments.tensor_split(len(self.activations)), strict=True)
        first, second = zip(*(ACTIVATIONS[name].slopes(z) for name, z in blocks), strict=True)
        return torch.cat(first), torch.cat(second)

    def value(self, x: Tensor) -> Tensor:
        units = self.each(lambda activation: activation.integral, self.arguments(x))
        return self.base.value(x) + self.gains.square() @ units

    def gradient(self, x: Tensor) -> Tensor:
        count = len(self.activations)
        blocks = zip(self.activations, self.arguments(x).tensor_split(count), strict=True)
        firsts = (ACTIVATIONS[name].value(block) for name, block in blocks)
        units = reduce(add, map(matmul, self._weighted().tensor_split(count, 1), firsts))
        return self.base.gradient(x) + units.mT

    def _weighted(self) -> Tensor:
        """g² a as (d, m). A product with few columns is slower than its transpose."""
        return self.gains.square() * self.directions.mT

    def _gradient(self, x: Tensor, first: Tensor) -> Tensor:
        return self.base.gradient(x) + (self._weighted() @ first).mT

    def _outer_products(self) -> Tensor:
        scaled = self.gains[:, None] * self.directions
        return (scaled[:, :, None] * scaled[:, None, :]).flatten(1)

    def curvature(self, second: Tensor) -> Tensor:
        """The Hessians from F″."""
        matrix = self.base.matrix()
        flat = torch.addmm(matrix.flatten(), second.mT, self._outer_products())
        return flat.view(-1, *matrix.shape)

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, and (m, n) coefficients and (m, d²) matrices that sum to the Hessian."""
        first, second = self.slopes(self.arguments(x))
        coefficients = torch.cat([x.new_ones(1, len(x)), second])
        matrices = torch.cat([self.base.matrix().reshape(1, -1), self._outer_products()])
        return self._gradient(x, first), coefficients, matrices

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self.slopes(self.arguments(x))
        return self._gradient(x, first), self.curvature(second)

    @property
    def _thin(self) -> bool:
        return len(self.directions) < self.directions.shape[1]

    def _capacitance(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """∇u, R = g √F″, a A⁻¹, and the Cholesky factor of I + R a A⁻¹ aᵀ R."""
        first, second = self.slopes(self.arguments(x))
        # The floor keeps the square root differentiable where a unit is saturated.
        root = second.mT.clamp(min=torch.finfo(x.dtype).tiny).sqrt() * self.gains
        solved = self.base.solve(self.directions)
        inner = root[:, :, None] * (solved @ self.directions.mT) * root[:, None, :]
        factor = torch.linalg.cholesky_ex(inner + identity(root)).L
        return self._gradient(x, first), root, solved, factor

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self._thin:
            return super().push(x)
        gradient, _, _, factor = self._capacitance(x)
        return gradient, self.base.log_det() + log_det(factor)

    def newton_step(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        if not self._thin:
            return super().newton_step(x, z)
        gradient, root, solved, factor = self._capacitance(x)
        residual = z - gradient
        inner = torch.cholesky_solve((root * (residual @ solved.mT))[..., None], factor)[..., 0]
        return residual, self.base.solve(residual) - (root * inner) @ solved

    def guess(self, z: Tensor) -> Tensor:
        """The best of some Barzilai-Borwein steps, scaled by the curvature at the origin."""
        origin = z.new_zeros(1, z.shape[1])
        inverse = None if self._thin else torch.linalg.inv_ex(self.hessian(origin)[0]).inverse
        solve = self.base.solve if inverse is None else lambda rows: rows @ inverse
        x = best = torch.zeros_like(z)
        residual = z - self.gradient(origin)
        solved = solve(residual)
        size, ones = torch.ones_like(z[:, :1]), z.new_ones(z.shape[1], 1)
        least = (residual * solved) @ ones
        near = GUESSED * (1 + least)
        for index in range(SECANT_STEPS):
            step = size * solved
            x = x + step
            change, turn = residual, solved
            residual = z - self.gradient(x)
            solved = solve(residual)
            change, turn = change - residual, turn - solved
            size = (((step * change) @ ones) / ((change * turn) @ ones)).nan_to_num(1, 1, 1)
            error = (residual * solved) @ ones
            best, least = x.where(error < least, best), error.fmin(least)
            if index % 2 and (least > near).sum() <= UNGUESSED_SHARE * len(z):
                break
        return best
