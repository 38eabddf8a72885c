"""What a batch of ascents has learnt of the inverse of minus the Hessian, one row for each run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.bool_]

REMEMBERED_STEPS = 10


@dataclass
class Dense:
    """BFGS."""

    matrices: Array

    def __getitem__(self, rows: Rows) -> Dense:
        return Dense(self.matrices[rows])

    def times(self, gradient: Array) -> Array:
        return (self.matrices @ gradient[:, :, None])[:, :, 0]

    def learn(self, rows: Rows, step: Array, change: Array, curvature: Array) -> None:
        """`change` is the fall of the gradient over `step`, and `curvature` their product."""
        rho, pulled = 1 / curvature[:, None], self.times(change)
        half = rho * ((1 + rho * (pulled * change).sum(1)[:, None]) * step / 2 - pulled)
        outer = step[:, :, None] * half[:, None, :]
        updated = self.matrices + outer + outer.transpose(0, 2, 1)
        np.copyto(self.matrices, updated, where=rows[:, None, None])


@dataclass
class Limited:
    """L-BFGS, whose cost is linear in the dimension. The newest step comes first."""

    steps: Array
    """(remembered, runs, d), each divided by its curvature. Zero until that many are taken."""
    changes: Array
    curvatures: Array
    scale: Array

    @classmethod
    def unit(cls, runs: int, dim: int) -> Limited:
        steps, changes = np.zeros((2, REMEMBERED_STEPS, runs, dim))
        return cls(steps, changes, np.zeros((REMEMBERED_STEPS, runs)), np.ones(runs))

    @property
    def matrices(self) -> Array:
        """None are formed."""
        return np.empty((len(self.scale), 0, 0))

    def __getitem__(self, rows: Rows) -> Limited:
        held = self.steps, self.changes, self.curvatures
        steps, changes, curvatures = (item[:, rows] for item in held)
        return Limited(steps, changes, curvatures, self.scale[rows])

    def times(self, gradient: Array) -> Array:
        """Nocedal and Wright's two loops (algorithm 7.4)."""
        result, alphas = gradient.copy(), np.empty_like(self.curvatures)
        for k in range(REMEMBERED_STEPS):
            alphas[k] = np.einsum("ij,ij->i", self.steps[k], result)
            result -= alphas[k, :, None] * self.changes[k]
        result *= self.scale[:, None]
        alphas *= self.curvatures
        for k in reversed(range(REMEMBERED_STEPS)):
            sizes = alphas[k] - np.einsum("ij,ij->i", self.changes[k], result)
            result += sizes[:, None] * self.steps[k]
        return result

    def learn(self, rows: Rows, step: Array, change: Array, curvature: Array) -> None:
        newest = step / curvature[:, None], change, curvature
        for held, new in zip((self.steps, self.changes, self.curvatures), newest, strict=True):
            held[1:, rows] = held[:-1, rows]
            held[0, rows] = new[rows]
        np.copyto(self.scale, curvature / (change * change).sum(1), where=rows)
