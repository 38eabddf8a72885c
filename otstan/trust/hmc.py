"""Hamiltonian Monte Carlo on many chains at once, in the geometry of a fitted map.

Stan's NUTS cannot serve here: it takes neither a torch target, a low-rank metric nor a budget,
and it does not move between modes.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture, categorical, uniform
from otstan.targets.density import Density

# Stan's threshold on the error in energy.
DIVERGENT_ENERGY = 1000.0
# A trajectory that has diverged never comes back, so the energy is checked only this often.
ENERGY_INTERVAL = 4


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
    divergent: Tensor
    steps: int


def transition(
    density: Density,
    metric: Mixture,
    state: State,
    step_sizes: Tensor,
    steps: int,
    generator: torch.Generator,
    stop_when_turned: float | None = None,
) -> Move:
    """One trajectory for each chain.

    Each chain first draws the mode whose Gaussian is its metric, and the Metropolis test
    includes the probability of that draw. `stop_when_turned` ends the trajectories once that
    share of chains has made a U-turn, which breaks detailed balance: it is for warm-up alone.
    """
    log_shares = metric.log_shares(state.points)
    labels = categorical(log_shares, generator)
    momentum = metric.parts[0].reference(len(labels), generator)
    energy = momentum.square().sum(1) / 2 - state.values
    size = step_sizes[:, None]
    end, travelled = state, torch.zeros_like(momentum)
    failed, turned = (torch.zeros_like(labels, dtype=torch.bool) for _ in range(2))
    force = metric.each(TransportMap.pull, labels, state.gradients)
    momentum.addcmul_(size, force, value=0.5)
    taken, any_failed = 0, False
    while taken < steps:
        taken += 1
        points = end.points.addcmul(size, metric.each(TransportMap.spread, labels, momentum))
        # A diverged chain waits at its start, where the model is quick to evaluate.
        end = State.at(
            density, state.points.where(failed[:, None], points) if any_failed else points
        )
        force = metric.each(TransportMap.pull, labels, end.gradients)
        if taken % ENERGY_INTERVAL == 0 or taken == steps or stop_when_turned is not None:
            level = momentum.addcmul(size, force, value=0.5)
            error = level.square().sum(1) / 2 - end.values - energy
            failed |= ~(error < DIVERGENT_ENERGY)
            any_failed = bool(failed.any())
        if stop_when_turned is not None:
            travelled += momentum
            turned |= failed | ((travelled * level).sum(1) < 0)
            if turned.double().mean() >= stop_when_turned:
                break
        momentum.addcmul_(size, force)
    change = (metric.log_shares(end.points) - log_shares).gather(1, labels[:, None])[:, 0]
    acceptance = (change - error).clamp(max=0).exp().nan_to_num(0).where(~failed, 0.0)
    accepted = uniform(len(labels), acceptance, generator) < acceptance
    return Move(end.where(accepted, state), acceptance, failed, taken)


def jump(density: Density, metric: Mixture, state: State, generator: torch.Generator) -> State:
    """Propose the same standardised position in another mode, with a Metropolis test."""
    if len(metric.parts) == 1:
        return state
    source = categorical(metric.log_shares(state.points), generator)
    destination = categorical(metric.log_weights.expand(len(source), -1), generator)
    x = metric.each(TransportMap.inverse, source, state.points)
    end = State.at(density, metric.each(TransportMap.forward, destination, x))
    gain = end.values - metric.log_prob(end.points) - state.values + metric.log_prob(state.points)
    return end.where(uniform(len(source), gain, generator).log() < gain, state)
