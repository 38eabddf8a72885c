"""A population of points, carried from a broad reference to a rugged posterior by tempering."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otstan.correction.resample import systematic
from otstan.maps.continuous import standard_normal
from otstan.maps.mixture import uniform
from otstan.mcmc.hmc import State, jump, transition
from otstan.search.tiling import tiled
from otstan.targets.density import Density, Derived

FREEDOM = 3
# Each stage keeps this effective share of the points. A population that needs more stages is lost.
KEPT_SHARE, MOST_STAGES, BISECTIONS, SMALLEST_STEP = 0.5, 80, 24, 1e-30
# The copies that resampling makes are moved until they have gone this far, as a share of the
# distance between two points of a tile, or for so many trajectories.
TRAVEL, MOST_MOVES, LEAPFROG_STEPS = 0.45, 6, 2
ACCEPTANCE_AIM, STEP_RANGE, LONGEST_STEP = 0.6, 3.0, 1.3


@dataclass(frozen=True)
class Reference:
    """center + root · x, where the first `heavy` of x are Student's t and the rest normal."""

    center: Tensor
    root: Tensor
    heavy: int

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        x = standard_normal(count, len(self.center), generator)
        squares = standard_normal(count * self.heavy, FREEDOM, generator).square().mean(1)
        x[:, : self.heavy] /= squares.view(count, self.heavy).sqrt()
        return self.center + x.to(self.center) @ self.root.mT

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.inv(self.root)

    def at(self, points: Tensor) -> State:
        """The log density, but for a constant, and its gradient."""
        x = (points - self.center) @ self._inverse.mT
        t, z = x[:, : self.heavy], x[:, self.heavy :]
        values = (FREEDOM + 1) * (t.square() / FREEDOM).log1p().sum(1) + z.square().sum(1)
        slopes = torch.cat([(FREEDOM + 1) * t / (FREEDOM + t.square()), z], dim=1)
        return State(points, -values / 2, -slopes @ self._inverse)


class Tempered(Derived):
    """The reference to the power 1 - β, times the posterior to the power β."""

    def __init__(self, whole: Density, reference: Reference) -> None:
        super().__init__(whole)
        self.reference, self.power = reference, 1.0

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.whole.evaluate(points, gradient=True, hasty=self.power < 1)
        assert gradients is not None
        state = self.raised(State(points, values, gradients), self.power)
        return state.values, state.gradients if gradient else None

    def raised(self, state: State, factor: float) -> State:
        """The same points, at `factor` times the power that they were evaluated at."""
        base = self.reference.at(state.points)
        values = base.values + factor * (state.values - base.values)
        return State(state.points, values, base.gradients.lerp(state.gradients, factor))


def _next_step(ratios: Tensor, longest: float) -> float:
    """The largest multiple of these log weights that keeps enough effective points."""
    ratios = ratios[ratios.isfinite()]
    low, high = SMALLEST_STEP * longest, longest
    for index in range(BISECTIONS):
        step = math.sqrt(low * high) if index else longest
        if (step * ratios).softmax(0).square().sum() * len(ratios) * KEPT_SHARE > 1:
            high = step
        elif (low := step) == longest:
            break
    return low


def temper(
    density: Density, reference: Reference, size: int, generator: torch.Generator
) -> State | None:
    """Points of the posterior, by sequential Monte Carlo; None if they do not arrive.

    At each stage the survivors are tiled. The tiles are the metric of the moves, and of the jumps
    that bring each mode's share near its weight.
    """
    target = Tempered(density, reference)
    points = reference.draw(size, generator)
    values, gradients = density.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    state, power, step_size = State(points, values, gradients), 0.0, density.dim**-0.25
    for _ in range(MOST_STAGES):
        ratios = (state.values - reference.at(state.points).values) / target.power
        if ratios.isfinite().sum() <= 4 * (density.dim + 1):
            return None
        step = _next_step(ratios, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        chosen = systematic((step * ratios).softmax(0), size, uniform(1, ratios, generator))
        state, target.power = target.raised(state, power / target.power), power
        survivors = state[chosen.unique()]
        tiles, state = tiled(survivors.points, survivors.gradients, generator), state[chosen]
        travelled = 0.0
        for _ in range(MOST_MOVES):
            sizes = step_size * STEP_RANGE ** (uniform(size, ratios, generator) - 0.5)
            move = transition(target, tiles, state, sizes, LEAPFROG_STEPS, generator)
            turns = (LEAPFROG_STEPS * sizes).clamp(max=math.pi / 2)
            travelled += float((move.acceptance * (1 - turns.cos())).mean())
            surprise = float(move.acceptance.mean()) - ACCEPTANCE_AIM
            step_size = min(LONGEST_STEP, step_size * math.exp(1.5 * surprise))
            state = jump(target, tiles, move.state, generator)
            if travelled > TRAVEL * (2 if power == 1 else 1):
                break
        if power == 1:
            return state
    return None
