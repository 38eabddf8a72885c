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
# Few points try several halvings in one call, up to so many trials in all.
HALVINGS, HALVED_POINTS = 50, 512
# The share of the predicted decrease that a step must achieve. Half is what a quadratic gives;
# asking for a real part of it stops steps that jump across a kink and gain nothing.
ARMIJO = 0.1
SHORT_STEP = 0.5
# A point that moves less than this is on a kink that rounding cannot resolve.
STUCK = 1e-12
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
        before = torch.full_like(x, torch.inf)
        for index in range(NEWTON_STEPS):
            residual, step = self.newton_step(x, z)
            slope, size = (residual * step).sum(-1), 1 + x.norm(dim=-1)
            # Inside a thin border layer a short step can still leave a long way to go in z.
            moving = (step.norm(dim=-1) > tolerance * size) | (
                residual.norm(dim=-1) > tolerance**0.5 * (1 + z.norm(dim=-1))
            )
            moving &= (x - before).norm(dim=-1) > STUCK * size
            result[rows] = x + step
            if not moving.any():
                break
            if not moving.all():
                rows, x, z, step, slope = (item[moving] for item in (rows, x, z, step, slope))
            advance = self._advanced if self.smooth and not index else self._backtrack
            before, x = x, advance(x, z, step, slope)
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
        lengths = 0.5 ** x.new_tensor(range(1, HALVINGS + 1))
        while len(rows) and len(lengths):
            count = max(1, HALVED_POINTS // len(rows))
            tried, lengths = lengths[:count, None], lengths[count:]
            trials = x[rows] + tried[..., None] * step[rows]
            values = self.value(trials.flatten(0, 1)).view(len(tried), -1)
            refused = (values > ceiling[rows] + tried * gain[rows]).cumprod(0).sum(0)
            result[rows] = x[rows] + tried[refused.clamp(max=len(tried) - 1)] * step[rows]
            rows = rows[refused == len(tried)]
        return result


def log_det(factor: Tensor) -> Tensor:
    """log det(F Fᵀ) of triangular factors F."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
