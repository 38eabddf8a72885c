"""Tuned chains: where they stand, the space they move in, and one step of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.maps.conditional import LocalMap, Tape
from otstan.maps.mixture import Mixture, uniform
from otstan.maps.noncentring import Noncentring, Pullback
from otstan.mcmc.hmc import Move, State, jump, transition
from otstan.records import Record
from otstan.targets.density import Density, Derived

LONGEST_TRAJECTORY = 256
TURNED_SHARE = 0.75
# Each trajectory lasts a random share of the time to a U-turn: about a quarter period.
DURATION_RANGE = (0.15, 0.75)
# Each chain's step varies at random, so that none stays stuck where the curvature is high.
STEP_JITTER = (0.5, 1.15)

Change = LocalMap | Noncentring


@dataclass(frozen=True, eq=False)
class Kernel(Record):
    """Tuned chains, ready to go on. `metric` and `points` are in the coordinates of `changes`."""

    metric: Mixture
    points: Tensor
    step_size: float
    turn_time: float
    aim: float
    changes: tuple[Change, ...] = ()
    """Applied from the last to the first, they lead to the unconstrained scale."""
    refinements: int = 0
    """How many times a rough trajectory is tried again with shorter steps."""

    def view(self, density: Density) -> Density:
        """The density that the chains move in."""
        return Changed(density, self.changes) if self.changes else density

    def place(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return placed(self.changes, u)

    def recall(self, points: Tensor) -> Tensor:
        """The inverse of `place`."""
        return recalled(self.changes, points)


def recalled(changes: tuple[Change, ...], points: Tensor) -> Tensor:
    for change in changes:
        points = change.inverse(points)
    return points


def placed(changes: tuple[Change, ...], u: Tensor) -> tuple[Tensor, Tensor]:
    """The points on the unconstrained scale, and the log Jacobian of that."""
    total = u.new_zeros(len(u))
    for change in reversed(changes):
        u, log_det = change.push(u)
        total = total + log_det
    return u, total


def _forward(changes: tuple[Change, ...], u: Tensor) -> tuple[Tensor, list[Tape | Pullback]]:
    pullbacks: list[Tape | Pullback] = []
    for change in reversed(changes):
        u, pullback = change.forward(u)
        pullbacks.insert(0, pullback)
    return u, pullbacks


class Changed(Derived):
    """A density in the coordinates of some changes."""

    def __init__(self, whole: Density, changes: tuple[Change, ...]) -> None:
        super().__init__(whole)
        self.changes = changes

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        if not gradient:
            there, log_det = placed(self.changes, points)
            return self.whole(there) + log_det, None
        there, pullbacks = _forward(self.changes, points)
        values, gradients = self.whole.evaluate(there, gradient=gradient)
        for pullback in pullbacks:
            values = values + pullback.log_det()
            gradients = None if gradients is None else pullback.gradient(gradients)
        return values, gradients

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self.whole.outputs(placed(self.changes, points)[0], seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return recalled(self.changes, self.whole.unconstrain(values))


def advance(
    view: Density,
    kernel: Kernel,
    state: State,
    generator: torch.Generator,
    *,
    measure: bool = False,
    longest: int = LONGEST_TRAJECTORY,
) -> Move:
    """One transition, and then one jump between modes.

    With `measure`, which is for warm-up alone, the trajectory runs on to the U-turn, to time it.
    """
    chance = uniform(len(state.points) + 1, state.points, generator)
    sizes = kernel.step_size * (STEP_JITTER[0] + (STEP_JITTER[1] - STEP_JITTER[0]) * chance[1:])
    share = DURATION_RANGE[0] + (DURATION_RANGE[1] - DURATION_RANGE[0]) * float(chance[0])
    wanted = math.inf if measure else share * kernel.turn_time / kernel.step_size
    steps = max(1, round(min(wanted, longest)))
    move = transition(
        view,
        kernel.metric,
        state,
        sizes,
        steps,
        generator,
        refinements=0 if measure else kernel.refinements,
        stop_when_turned=TURNED_SHARE if measure else None,
    )
    return replace(move, state=jump(view, kernel.metric, move.state, generator))
