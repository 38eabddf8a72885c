"""What every convex potential offers, and the Newton inverse of its gradient."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from otstan.records import Record

# Newton's method converges quadratically, so after a step this small (relative to the point)
# the error that is left is at the level of rounding.
NEWTON_TOLERANCE = 1e-9
# Crossing into the thinnest border layer of a smooth maximum takes a few dozen damped steps.
NEWTON_STEPS = 200
HALVINGS = 50
# The share of the predicted decrease that a step must achieve. Half is what a quadratic gives;
# asking for a real part of it stops steps that jump across a kink and gain nothing.
ARMIJO = 0.1
SHORT_STEP = 0.5
ROUNDING = 16 * torch.finfo(torch.float64).eps


class Potential(Record, ABC):
    """A smooth, strongly convex function on R^d. Points are (n, d) tensors."""

    smooth: ClassVar[bool] = True
    """Whether its Hessian changes little over a fraction of the reference's sd."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """(n,)."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """(n, d)."""

    @abstractmethod
    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the (n, d, d) Hessian."""

    @abstractmethod
    def guess(self, z: Tensor) -> Tensor:
        """A cheap approximation of `invert`."""

    def hessian(self, x: Tensor) -> Tensor:
        return self.derivatives(x)[1]

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the log determinant of the Hessian."""
        gradient, hessian = self.derivatives(x)
        return gradient, log_det(torch.linalg.cholesky_ex(hessian).L)

    def newton_step(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The residual z - ∇u(x), and the Hessian's inverse times it."""
        gradient, hessian = self.derivatives(x)
        residual = z - gradient
        factor = torch.linalg.cholesky_ex(hessian).L
        return residual, torch.cholesky_solve(residual[..., None], factor)[..., 0]

    def invert(
        self, z: Tensor, start: Tensor | None = None, tolerance: float = NEWTON_TOLERANCE
    ) -> Tensor:
        """The x with ∇u(x) = z: damped Newton on the convex function u(x) - z·x."""
        with torch.inference_mode():
            x = self._newton(z, self.guess(z) if start is None else start, tolerance)
        return x.clone()

    def _newton(self, z: Tensor, x: Tensor, tolerance: float) -> Tensor:
        result, rows = x.clone(), torch.arange(len(z), device=z.device)
        for index in range(NEWTON_STEPS):
            residual, step = self.newton_step(x, z)
            slope = (residual * step).sum(-1)
            # Inside a thin border layer a short step can still leave a long way to go in z.
            moving = (step.norm(dim=-1) > tolerance * (1 + x.norm(dim=-1))) | (
                residual.norm(dim=-1) > tolerance**0.5 * (1 + z.norm(dim=-1))
            )
            result[rows] = x + step
            if not moving.any():
                break
            if not moving.all():
                rows, x, z, step, slope = (item[moving] for item in (rows, x, z, step, slope))
            advance = self._advanced if self.smooth and not index else self._backtrack
            x = advance(x, z, step, slope)
        return result

    def _advanced(self, x: Tensor, z: Tensor, step: Tensor, slope: Tensor) -> Tensor:
        """A short first step seldom overshoots, and the later ones are searched if it does."""
        result, far = x + step, (step.norm(dim=-1) > SHORT_STEP).nonzero()[:, 0]
        if len(far):
            result[far] = self._backtrack(x[far], z[far], step[far], slope[far])
        return result

    def _backtrack(self, x: Tensor, z: Tensor, step: Tensor, slope: Tensor) -> Tensor:
        value = self.value(x)
        along = (z * step).sum(-1)
        ceiling = value + ROUNDING * (value.abs() + (z * x).abs().sum(-1) + 1)
        gain = along - ARMIJO * slope
        result = x + step
        rows = (self.value(result) > ceiling + gain).nonzero()[:, 0]
        length = 1.0
        for _ in range(HALVINGS):
            if not len(rows):
                break
            length /= 2
            trial = x[rows] + length * step[rows]
            result[rows] = trial
            rows = rows[self.value(trial) > ceiling[rows] + length * gain[rows]]
        return result


def log_det(factor: Tensor) -> Tensor:
    """log det(F Fᵀ) of triangular factors F."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
