"""Warm-up: the chains' step size, the length of their trajectories, and their geometry."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.maps.conditional import LocalMap
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import matched
from otstan.maps.mixture import Mixture
from otstan.mcmc.hmc import State
from otstan.mcmc.kernel import LONGEST_TRAJECTORY, Kernel, advance
from otstan.targets.density import Density

# Trajectories in each window. The geometry is refitted after all but the last.
WINDOWS = (10, 10, 20, 40, 60, 30)
# If the last refit lowers the misfit by this factor, the chains were still on their way.
UNSETTLED, EXTRA_WINDOWS = 1.6, 3
# After divergences, the run starts again with the next of these acceptance rates.
ACCEPTANCE_AIMS = (0.8, 0.95, 0.99)
MEASURING_INTERVAL = 5
# A refit mends a poor metric more cheaply than long trajectories would. So in the first, short
# windows a trajectory has at most this many steps for each trajectory of its window.
SHORT_WINDOW, STEPS_PER_TRAJECTORY = 20, 2
REFINEMENTS = 3
# No step is short enough for a wall or a jump. A window gives up refining once the retries that
# stayed rough outnumber the others by this many.
WASTED_RETRIES = 4
# In tuning the step, a trajectory that has to be refined counts as this many rejections.
REFINING_COST = 8.0
# In a conditional map's coordinates, the first metric is nearly right already.
STRAIGHT_WINDOWS = (10, 20, 20)


def start_chains(
    density: Density,
    metric: Mixture,
    points: Tensor,
    generator: torch.Generator,
    change: LocalMap | None = None,
    windows: tuple[int, ...] = WINDOWS,
) -> Kernel:
    """With a `change`, the chains move in its coordinates, which are those of `metric`."""
    kernel = Kernel(metric, points, density.dim**-0.25, math.pi, ACCEPTANCE_AIMS[0])
    if change is not None:
        kernel = kernel.replace(points=change.inverse(points), changes=(change,))
    return tune(density, kernel, windows, generator)


def tune(
    density: Density, kernel: Kernel, windows: tuple[int, ...], generator: torch.Generator
) -> Kernel:
    """Adapt the step size, the trajectory's length and, for one mode, the geometry."""
    *fitting, last = windows
    for index, length in enumerate([*fitting, *fitting[-1:] * EXTRA_WINDOWS], start=1):
        kernel, visited = _window(kernel.view(density), kernel, length, generator)
        gain = 1.0
        if len(kernel.metric.parts) == 1:
            kernel, gain = _refit(kernel, visited[length // 4 :], generator)
        costly = kernel.turn_time > LONGEST_TRAJECTORY * kernel.step_size / 2
        if index >= len(fitting) and (gain < UNSETTLED or costly or density.fixed_rows):
            break
    return _window(kernel.view(density), kernel, last, generator)[0]


def _window(
    view: Density, kernel: Kernel, length: int, generator: torch.Generator
) -> tuple[Kernel, list[State]]:
    state = State.at(view, kernel.points)
    longest = STEPS_PER_TRAJECTORY * length if length <= SHORT_WINDOW else LONGEST_TRAJECTORY
    kernel = kernel.replace(refinements=0 if view.fixed_rows else REFINEMENTS)
    visited, log_steps, wasted = [], [], 0
    for iteration in range(length):
        measure = (iteration + 1) % MEASURING_INTERVAL == 0
        move = advance(view, kernel, state, generator, measure=measure, longest=longest)
        state = move.state
        visited.append(state)
        wasted += int(move.retried.sum() - 2 * move.refined.sum())
        if wasted > WASTED_RETRIES:
            kernel = kernel.replace(refinements=0)
        # Robbins-Monro on the log of the rejection rate, which grows as the step squared.
        rejection = float((1 - move.acceptance).masked_fill(move.refined, REFINING_COST).mean())
        surprise = min(max(1 - rejection / (1 - kernel.aim), -3.0), 1.0)
        turn = move.steps * kernel.step_size
        kernel = kernel.replace(
            step_size=kernel.step_size * math.exp(0.5 * surprise / (1 + iteration / 4) ** 0.5),
            turn_time=math.sqrt(kernel.turn_time * turn) if measure else kernel.turn_time,
        )
        log_steps.append(math.log(kernel.step_size))
    late = log_steps[length // 2 :]
    return kernel.replace(step_size=math.exp(sum(late) / len(late)), points=state.points), visited


def _misfit(gaussian: TransportMap, points: Tensor, gradients: Tensor) -> float:
    """Like the root of the Fisher divergence, but less swayed by a few points in a neck."""
    gaps = gaussian.inverse(points) + gaussian.pull(gradients)
    return float(gaps.norm(dim=1).mean().nan_to_num(math.inf, math.inf))


def _refit(
    kernel: Kernel, visited: list[State], generator: torch.Generator
) -> tuple[Kernel, float]:
    """The metric that suits the visited points best, and how many times better it does."""
    frame = kernel.metric.parts[0]
    points = torch.cat([state.points for state in visited])
    gradients = torch.cat([state.gradients for state in visited])
    try:
        gaussian = matched(frame, points, gradients, generator)
    except torch.linalg.LinAlgError:
        return kernel, 1.0
    if not (gaussian.scale.isfinite().all() and gaussian.scale_log_det().isfinite()):
        return kernel, 1.0
    before, after = (_misfit(part, points, gradients) for part in (frame, gaussian))
    return kernel.replace(metric=Mixture.of(gaussian)), (1 + before) / (1 + after)
