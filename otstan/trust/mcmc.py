"""The last resort: exact MCMC, tuned from the map, and run until its diagnostics pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.matching import matched
from otstan.maps.mixture import Mixture, uniform
from otstan.records import Record
from otstan.targets.density import Density
from otstan.trust.convergence import rank_diagnostics
from otstan.trust.hmc import Move, State, jump, transition

# Many chains share the cost of each batch; in many dimensions their warm-up outweighs that.
MANY_CHAINS, FEW_CHAINS, MANY_DIMENSIONS = 32, 16, 100
# Trajectories in each warm-up window. The metric is refitted after all but the last.
WINDOWS = (20, 20, 40, 60, 30)
LONGEST_TRAJECTORY = 256
TURNED_SHARE = 0.75
# Each trajectory lasts a random share of the time to a U-turn: about a quarter period.
DURATION_RANGE = (0.15, 0.75)
# Each chain's step varies at random, so that none stays stuck where the curvature is high.
STEP_JITTER = (0.5, 1.15)
# After divergences, the run starts again with the next of these acceptance rates.
ACCEPTANCE_AIMS = (0.8, 0.95, 0.99)
LARGEST_DIVERGENT_SHARE = 5e-4
# With 2,000 effective draws, 0.1 sd is 4.5 standard errors of a mean.
FEWEST_DRAWS, EFFECTIVE_SHARE = 4000, 0.5
LARGEST_RHAT, STRANDED_RHAT = 1.05, 1.8
BURN_IN = 0.1
# Until they pass, only this many of the slowest coordinates are checked again.
WATCHED_COLUMNS = 32
# The bound on one run's cost, in gradients and in trajectories for each draw asked for.
GRADIENTS_PER_DRAW, TRAJECTORIES_PER_DRAW = 1000, 60
# After this share of the bound, give up if the whole of it would fall short by this factor.
PATIENT_SHARE, HOPELESS_OVERRUN = 0.1, 3.0


@dataclass(frozen=True, eq=False)
class Kernel(Record):
    """Tuned chains, ready to go on."""

    metric: Mixture
    points: Tensor
    step_size: float
    turn_time: float
    aim: float


@dataclass(frozen=True)
class Run:
    points: Tensor
    """(chains, draws, d), thinned."""
    values: Tensor
    ess: Tensor
    rhat: float
    divergent_share: float
    kernel: Kernel

    @property
    def stranded(self) -> bool:
        """Whether the chains have barely left their starts, so that running on is futile."""
        return not self.rhat < STRANDED_RHAT

    @property
    def faults(self) -> list[str]:
        found = []
        if self.divergent_share > LARGEST_DIVERGENT_SHARE:
            found.append(f"{self.divergent_share:.2%} of its trajectories diverged")
        if not self.rhat <= LARGEST_RHAT:
            found.append(f"its chains disagree (R-hat {self.rhat:.2f})")
        if not self.ess.min() >= EFFECTIVE_SHARE * self.values.numel():
            found.append(f"it mixes slowly ({float(self.ess.min()):.0f} effective draws)")
        return found


def chain_count(dim: int) -> int:
    return MANY_CHAINS if dim <= MANY_DIMENSIONS else FEW_CHAINS


def _advance(
    density: Density, kernel: Kernel, state: State, generator: torch.Generator, *, measure: bool
) -> Move:
    """One transition. With `measure` it runs on to the U-turn, to time it."""
    chance = uniform(len(state.points) + 1, state.points, generator)
    sizes = kernel.step_size * (STEP_JITTER[0] + (STEP_JITTER[1] - STEP_JITTER[0]) * chance[1:])
    share = DURATION_RANGE[0] + (DURATION_RANGE[1] - DURATION_RANGE[0]) * float(chance[0])
    wanted = math.inf if measure else share * kernel.turn_time / kernel.step_size
    steps = max(1, round(min(wanted, LONGEST_TRAJECTORY)))
    stop = TURNED_SHARE if measure else None
    move = transition(density, kernel.metric, state, sizes, steps, generator, stop)
    state = jump(density, kernel.metric, move.state, generator)
    return Move(state, move.acceptance, move.divergent, move.steps)


def tune(
    density: Density, kernel: Kernel, windows: tuple[int, ...], generator: torch.Generator
) -> Kernel:
    """Adapt the step size, the trajectory's length and, for one mode, the metric."""
    state = State.at(density, kernel.points)
    for index, length in enumerate(windows):
        visited, log_steps = [], []
        for iteration in range(length):
            measure = iteration % 5 == 4
            move = _advance(density, kernel, state, generator, measure=measure)
            state = move.state
            visited.append(state)
            # Robbins-Monro on the log of the rejection rate, which grows as the step squared.
            rejection = 1 - float(move.acceptance.mean())
            surprise = min(max(1 - rejection / (1 - kernel.aim), -2.0), 1.0)
            turn = move.steps * kernel.step_size
            kernel = kernel.replace(
                step_size=kernel.step_size * math.exp(0.5 * surprise / (1 + iteration / 4) ** 0.5),
                turn_time=math.sqrt(kernel.turn_time * turn) if measure else kernel.turn_time,
            )
            log_steps.append(math.log(kernel.step_size))
        late = log_steps[length // 2 :]
        kernel = kernel.replace(step_size=math.exp(sum(late) / len(late)), points=state.points)
        if index < len(windows) - 1 and len(kernel.metric.parts) == 1:
            kernel = _refit(kernel, visited[length // 4 :], generator)
    return kernel


def _refit(kernel: Kernel, visited: list[State], generator: torch.Generator) -> Kernel:
    points = torch.cat([state.points for state in visited])
    gradients = torch.cat([state.gradients for state in visited])
    try:
        frame = matched(kernel.metric.parts[0], points, gradients, generator)
    except torch.linalg.LinAlgError:
        return kernel
    if not (frame.scale.isfinite().all() and frame.scale_log_det().isfinite()):
        return kernel
    return kernel.replace(metric=Mixture.of(frame))


def start_chains(
    density: Density, metric: Mixture, points: Tensor, generator: torch.Generator
) -> Kernel:
    kernel = Kernel(metric, points, density.dim**-0.25, math.pi, ACCEPTANCE_AIMS[0])
    return tune(density, kernel, WINDOWS, generator)


def run_chains(density: Density, kernel: Kernel, draws: int, generator: torch.Generator) -> Run:
    """Sample until the diagnostics pass, with smaller steps after divergences."""
    while True:
        stricter = [aim for aim in ACCEPTANCE_AIMS if aim > kernel.aim]
        run = _run(density, kernel, max(draws, FEWEST_DRAWS), generator)
        if run.divergent_share <= LARGEST_DIVERGENT_SHARE or run.stranded or not stricter:
            return run
        kernel = tune(density, run.kernel.replace(aim=stricter[0]), WINDOWS[-2:], generator)


def _run(density: Density, kernel: Kernel, draws: int, generator: torch.Generator) -> Run:
    chains = len(kernel.points)
    length = math.ceil(draws / chains)
    allowed = GRADIENTS_PER_DRAW * draws
    ceiling = density.evaluations + allowed
    longest = TRAJECTORIES_PER_DRAW * length
    state = State.at(density, kernel.points)
    kept: list[tuple[Tensor, Tensor]] = []
    done, stride, divergences, goal = 0, 1, 0, math.ceil(length / (1 - BURN_IN))
    watched = everything = torch.arange(density.dim, device=state.points.device)
    while True:
        while done < goal and density.evaluations < ceiling:
            move = _advance(density, kernel, state, generator, measure=False)
            state, done = move.state, done + 1
            divergences += int(move.divergent.sum())
            if done % stride == 0:
                kept.append((state.points, state.values))
            if len(kept) == 4 * length:
                kept, stride = kept[1::2], 2 * stride
        picks = torch.linspace(int(BURN_IN * len(kept)), len(kept) - 1, length).round().long()
        points, values = (torch.stack([kept[i][j] for i in picks], dim=1) for j in range(2))
        ess, rhat = rank_diagnostics(points[:, :, watched])
        if len(watched) < density.dim and ess.min() >= EFFECTIVE_SHARE * values.numel():
            watched = everything
            ess, rhat = rank_diagnostics(points)
        watched = watched[ess.argsort()[:WATCHED_COLUMNS]]
        share = divergences / (done * chains)
        tuned = kernel.replace(points=state.points)
        run = Run(points, values, ess, float(rhat.max()), share, tuned)
        # Five divergences more than allowed are no accident, and running on will not cure them.
        futile = run.stranded or divergences > LARGEST_DIVERGENT_SHARE * done * chains + 5
        if not run.faults or futile or done >= longest or density.evaluations >= ceiling:
            return run
        shortfall = EFFECTIVE_SHARE * values.numel() / float(ess.min())
        spent = max(done / longest, 1 - (ceiling - density.evaluations) / allowed)
        if spent > PATIENT_SHARE and spent * shortfall > HOPELESS_OVERRUN:
            return run
        goal = min(longest, math.ceil(done * min(max(1.1 * shortfall, 1.15), 3.0)))
