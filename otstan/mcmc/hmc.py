"""Hamiltonian Monte Carlo on many chains at once, in the geometry of a fitted map.

Stan's NUTS cannot serve here: it takes neither a torch target, a low-rank metric nor a budget,
and it does not move between modes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.mixture import Mixture, categorical, uniform
from otstan.targets.density import Density

# Stan's threshold on the error in energy.
DIVERGENT_ENERGY = 1000.0
# A trajectory that has diverged never comes back, so the energy is checked only this often.
ENERGY_INTERVAL = 4
# A trajectory whose energy changes by this much is rough. A well-tuned one's changes by about 0.5.
ROUGH_ENERGY = 5.0
# Each level of refinement divides the step by this.
REFINEMENT = 3


@dataclass(frozen=True)
class State:
    points: Tensor
    values: Tensor
    gradients: Tensor

    @classmethod
    def at(cls, density: Density, points: Tensor) -> State:
        values, gradients = density.evaluate(points, gradient=True)
        assert gradients is not None
        return cls(points, values, gradients)

    def __getitem__(self, rows: Tensor) -> State:
        return State(self.points[rows], self.values[rows], self.gradients[rows])

    def put(self, rows: Tensor, other: State) -> State:
        """A copy with `other` in these rows."""
        return State(
            self.points.index_copy(0, rows, other.points),
            self.values.index_copy(0, rows, other.values),
            self.gradients.index_copy(0, rows, other.gradients),
        )

    def where(self, chosen: Tensor, other: State) -> State:
        rows = chosen[:, None]
        return State(
            self.points.where(rows, other.points),
            self.values.where(chosen, other.values),
            self.gradients.where(rows, other.gradients),
        )


@dataclass(frozen=True)
class Move:
    state: State
    acceptance: Tensor
    """The chance that each chain's first trajectory had."""
    divergent: Tensor
    steps: int
    """Leapfrog steps of the first trajectory."""
    retried: Tensor
    """Which chains went again with shorter steps."""
    refined: Tensor
    """Which of those then had a smooth trajectory."""
    batches: int
    """Leapfrog steps of all the trajectories."""


@dataclass(frozen=True)
class _Phase:
    """Chains with their momenta, the modes that give their metrics, and their step sizes."""

    state: State
    momentum: Tensor
    labels: Tensor
    sizes: Tensor

    def __getitem__(self, rows: Tensor) -> _Phase:
        return _Phase(self.state[rows], self.momentum[rows], self.labels[rows], self.sizes[rows])


class _Leapfrog:
    def __init__(self, density: Density, metric: Mixture) -> None:
        self.density, self.metric, self.batches = density, metric, 0

    def run(
        self, start: _Phase, steps: int, division: int = 1, stop_when_turned: float | None = None
    ) -> tuple[_Phase, Tensor]:
        """The end with its momentum reversed, and the error in energy: infinite if it diverged."""
        labels, end = start.labels, start.state
        # A rough metric biases nothing: a step stays a reversible shear, and the energy is exact.
        metric = self.metric.at(labels)
        size, steps = start.sizes[:, None] / division, steps * division
        energy = start.momentum.square().sum(1) / 2 - end.values
        travelled = torch.zeros_like(start.momentum)
        failed, turned = (torch.zeros_like(labels, dtype=torch.bool) for _ in range(2))
        force = metric.pull(end.gradients, rough=True)
        momentum, failures = start.momentum.addcmul(size, force, value=0.5), 0
        for taken in range(1, steps + 1):
            self.batches += 1
            points = end.points.addcmul(size, metric.spread(momentum, rough=True))
            # A diverged chain waits at its start, where the model is quick to evaluate.
            points = start.state.points.where(failed[:, None], points) if failures else points
            end = State.at(self.density, points)
            force = metric.pull(end.gradients, rough=True)
            if taken % ENERGY_INTERVAL == 0 or taken == steps or stop_when_turned is not None:
                level = momentum.addcmul(size, force, value=0.5)
                error = level.square().sum(1) / 2 - end.values - energy
                failed |= ~(error < DIVERGENT_ENERGY)
                failures = int(failed.sum())
                if failures == len(failed):
                    break
            if stop_when_turned is not None:
                travelled += momentum
                turned |= failed | ((travelled * level).sum(1) < 0)
                if turned.double().mean() >= stop_when_turned:
                    break
            momentum.addcmul_(size, force)
        return _Phase(end, -level, labels, start.sizes), error.masked_fill(failed, math.inf)

    def refine(self, start: _Phase, steps: int, levels: int) -> tuple[State, Tensor, Tensor]:
        """For rough trajectories: new ends, their errors, and the errors for the Metropolis test.

        A chain takes the first level of shorter steps at which its trajectory is smooth, or else
        the last. The way back must be rough at each level before that one, or the move could not
        be undone, and its second error is infinite.
        """
        ends, errors = start.state, torch.empty_like(start.sizes)
        tested = torch.full_like(errors, math.inf)
        rows = torch.arange(len(errors), device=errors.device)
        for level in range(1, levels + 1):
            end, errors[rows] = self.run(start[rows], steps, REFINEMENT**level)
            taken = errors[rows].abs() < (ROUGH_ENERGY if level < levels else math.inf)
            kept = taken.nonzero()[:, 0]
            for coarser in range(level):
                if len(kept):
                    back = self.run(end[kept], steps, REFINEMENT**coarser)[1]
                    kept = kept[back.abs() >= ROUGH_ENERGY]
            ends, tested[rows[kept]] = ends.put(rows[kept], end.state[kept]), errors[rows[kept]]
            rows = rows[~taken]
            if not len(rows):
                break
        return ends, errors, tested


def transition(
    density: Density,
    metric: Mixture,
    state: State,
    step_sizes: Tensor,
    steps: int,
    generator: torch.Generator,
    *,
    refinements: int = 0,
    stop_when_turned: float | None = None,
) -> Move:
    """One trajectory for each chain.

    Each chain first draws the mode whose Gaussian is its metric, and the Metropolis test
    includes the probability of that draw. A chain that meets high curvature goes again with
    shorter steps, up to `refinements` times, so that a rare neck does not set every chain's step.
    `stop_when_turned` ends the trajectories once that share of chains has made a U-turn, which
    breaks detailed balance: it is for warm-up alone.
    """
    log_shares = metric.log_shares(state.points)
    labels = categorical(log_shares, generator)
    # torch draws single-precision normals five times faster, and a momentum needs no more.
    momentum = torch.randn(state.points.shape, generator=generator, dtype=torch.float32)
    start = _Phase(state, momentum.to(state.points), labels, step_sizes)
    leapfrog = _Leapfrog(density, metric)
    first, error = leapfrog.run(start, steps, 1, stop_when_turned)
    end, tested, chance = first.state, error.clone(), (-error).clamp(max=0).exp()
    steps = steps if stop_when_turned is None else leapfrog.batches
    retried = (error.abs() >= ROUGH_ENERGY) & bool(refinements)
    if retried.any():
        rows = retried.nonzero()[:, 0]
        ends, error[rows], tested[rows] = leapfrog.refine(start[rows], steps, refinements)
        end = end.put(rows, ends)
    change = (metric.log_shares(end.points) - log_shares).gather(1, labels[:, None])[:, 0]
    accepted = uniform(len(labels), tested, generator).log() < change - tested
    refined = retried & (error.abs() < ROUGH_ENERGY)
    return Move(
        end.where(accepted, state), chance, error.isinf(), steps, retried, refined, leapfrog.batches
    )


def jump(density: Density, metric: Mixture, state: State, generator: torch.Generator) -> State:
    """Propose the same standardised position in another mode, with a Metropolis test."""
    if len(metric.parts) == 1:
        return state
    joint = metric.log_joint(state.points).nan_to_num(-1e300, neginf=-1e300)
    source = categorical(joint, generator)
    destination = categorical(metric.log_weights, generator, len(source))
    end = State.at(density, metric.at(destination).forward(metric.at(source).inverse(state.points)))
    gain = end.values - metric.log_prob(end.points) - state.values + joint.logsumexp(1)
    return end.where(uniform(len(source), gain, generator).log() < gain, state)
