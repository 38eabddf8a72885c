"""Posteriors written in torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import ArgumentError
from otstan.targets.density import Density
from otstan.targets.layout import Layout


@dataclass(frozen=True)
class Target:
    """A posterior given by a torch function from (n, dim) float64 points to (n,) log densities.

    The density need not be normalised. Rows must not depend on each other. Its one variable
    is `x`.
    """

    log_density: Callable[[Tensor], Tensor]
    dim: int

    def __post_init__(self) -> None:
        if not callable(self.log_density):
            raise ArgumentError("Target needs a function from (n, dim) points to (n,) values.")
        if isinstance(self.dim, bool) or not isinstance(self.dim, Integral) or self.dim < 1:
            raise ArgumentError(f"dim must be a positive integer, but is {self.dim!r}.")


class TorchDensity(Density):
    """A `Target`, or any torch function, as a `Density`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._failure = ""
        self.dim = int(target.dim)
        self.layout = Layout(tuple(f"x.{i + 1}" for i in range(self.dim)), self.dim, self.dim)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        try:
            return self._call(points, gradient)
        except ArgumentError:
            raise
        except (ValueError, ArithmeticError, torch.linalg.LinAlgError) as error:
            # torch.distributions refuses a whole batch for one point outside its support.
            if len(points) == 1:
                self._failure = str(error)
                return points.new_full((1,), -torch.inf), torch.zeros_like(
                    points
                ) if gradient else None
        except (RuntimeError, TypeError, IndexError) as error:
            raise ArgumentError(
                f"log_density failed on float64 points of shape {tuple(points.shape)}: {error}"
            ) from error
        values, slopes = zip(
            *(self._evaluate(half, gradient) for half in points.chunk(2)), strict=True
        )
        return torch.cat(values), torch.cat(slopes) if gradient else None

    def last_failure(self, point: Tensor) -> str:
        return self._failure

    def _call(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(gradient):
            leaf = points.clone().requires_grad_(gradient)
            values = self.target.log_density(leaf)
            if not isinstance(values, Tensor) or values.shape != (len(points),):
                got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise ArgumentError(
                    f"log_density must return a tensor of shape (n,): for points of shape "
                    f"{tuple(points.shape)} it returned {got}."
                )
            if not gradient:
                return values.detach().to(points.dtype), None
            if not values.requires_grad:
                raise ArgumentError(
                    "torch cannot differentiate log_density: compute it from its argument with "
                    "torch operations."
                )
            (gradients,) = torch.autograd.grad(values.sum(), leaf)
        return values.detach().to(points.dtype), gradients

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return points.detach().cpu().numpy().copy()

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        if set(values) != {"x"}:
            raise ArgumentError(f"A Target has the one variable 'x', but got {list(values)}.")
        given = values["x"]
        try:
            points = given if isinstance(given, Tensor) else torch.tensor(np.array(given, float))
        except (TypeError, ValueError) as error:
            raise ArgumentError(f"x must hold numbers: {error}") from None
        points = torch.atleast_2d(points.detach().cpu().double())
        if points.ndim != 2 or points.shape[1] != self.dim or not points.isfinite().all():
            raise ArgumentError(
                f"x must be finite, with shape ({self.dim},) or (n, {self.dim}); "
                f"its shape is {tuple(np.shape(given))}."
            )
        return points
