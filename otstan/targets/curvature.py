"""What a batch of ascents has learnt of the inverse of minus the Hessian, one row for each run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.bool_]

REMEMBERED_STEPS, FADING, LEAST_SPREAD = 10, 0.95, 1e-12


def dots(left: Array, right: Array) -> Array:
    return np.add.reduce(left * right, 1)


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
        pulled, pair = self.times(change), np.empty((len(step), 2, step.shape[1]))
        lengths = (1 + dots(pulled, change) / curvature) / 2
        pair[:, 0], pair[:, 1] = step, (lengths[:, None] * step - pulled) / curvature[:, None]
        pair[~rows] = 0
        self.matrices += pair.transpose(0, 2, 1) @ pair[:, ::-1].copy()


@dataclass
class Limited:
    """L-BFGS, whose cost is linear in the dimension. The newest step comes first."""

    steps: Array
    """(remembered, runs, d), each divided by its curvature. Zero until that many are taken."""
    changes: Array
    curvatures: Array
    spreads: Array
    """(2, runs, d): the squares of all steps so far, and of their changes, over the curvature."""
    diagonal: Array
    """(runs, d): the first guess, which takes each coordinate's own scale from `spreads`."""

    @classmethod
    def unit(cls, runs: int, dim: int) -> Limited:
        steps, changes = np.zeros((2, REMEMBERED_STEPS, runs, dim))
        spreads, curvatures = np.full((2, runs, dim), LEAST_SPREAD), np.zeros(steps.shape[:2])
        return cls(steps, changes, curvatures, spreads, np.ones((runs, dim)))

    @property
    def matrices(self) -> Array:
        """None are formed."""
        return np.empty((len(self.diagonal), 0, 0))

    def __getitem__(self, rows: Rows) -> Limited:
        held = self.steps, self.changes, self.curvatures, self.spreads
        steps, changes, curvatures, spreads = (item[:, rows] for item in held)
        return Limited(steps, changes, curvatures, spreads, self.diagonal[rows])

    def times(self, gradient: Array) -> Array:
        """Nocedal and Wright's two loops (algorithm 7.4)."""
        result, alphas = gradient.copy(), np.empty_like(self.curvatures)
        for k in range(REMEMBERED_STEPS):
            alphas[k] = np.einsum("ij,ij->i", self.steps[k], result)
            result -= alphas[k, :, None] * self.changes[k]
        result *= self.diagonal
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
        step, change, curvature = step[rows], change[rows], curvature[rows, None]
        self.spreads[:, rows] = spreads = (
            FADING * self.spreads[:, rows] + np.square([step, change]) / curvature
        )
        diagonal = np.sqrt(spreads[0] / spreads[1])
        self.diagonal[rows] = diagonal * curvature / (diagonal * change**2).sum(1, keepdims=True)
