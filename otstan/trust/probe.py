"""Looking for posterior mass where the proposal never goes, which no weight can show."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.maps.mixture import Mixture, uniform
from otstan.maps.proposal import Proposal
from otstan.targets.density import Density
from otstan.trust.hmc import State, jump, transition
from otstan.trust.resample import resample
from otstan.trust.weights import Pool

# (chains, trajectories) of the short probe, and of the long one that follows any doubt.
SHORT, LONG = (32, 4), (64, 48)
LEAPFROG_STEPS = 4
SHORT_COST = SHORT[0] * (1 + SHORT[1] * (LEAPFROG_STEPS + 1))
# Step sizes are log-uniform over this range, times d^(-1/4): small steps can enter a neck.
STEP_RANGE = (0.1, 1.2)
# Beyond this divergence the map has visible faults, and the long probe always runs.
DOUBTFUL_DIVERGENCE = 0.15
# A point is out of reach when its weight alone would be this share of the whole pool.
OUT_OF_REACH = 0.02
# One per cent of the mass, three sd out, moves a mean by 0.03 sd and an sd by 4%.
LARGEST_MISSED_SHARE = 0.01


def out_of_reach(proposal: Proposal, pool: Pool, points: Tensor, values: Tensor) -> float:
    """The share of these posterior draws that lie where the pool has next to no points."""
    ceiling = pool.log_mass + math.log(OUT_OF_REACH * len(pool))
    return float((~(values - proposal.log_prob(points) < ceiling)).double().mean())


def missed_share(
    density: Density, proposal: Proposal, metric: Mixture, pool: Pool, generator: torch.Generator
) -> float:
    """Start exact chains from the weighted pool, and see how often they leave its reach."""
    sizes = [LONG] if pool.divergence > DOUBTFUL_DIVERGENCE else [SHORT, LONG]
    low, high = (bound / density.dim**0.25 for bound in STEP_RANGE)
    for chains, length in sizes:
        state = State.at(density, pool.points[resample(pool, chains, generator)])
        visited = []
        for _ in range(length):
            steps = low * (high / low) ** uniform(chains, pool.points, generator)
            state = transition(density, metric, state, steps, LEAPFROG_STEPS, generator).state
            state = jump(density, metric, state, generator)
            visited.append(state)
        kept = visited[length // 4 :]
        points, values = torch.cat([s.points for s in kept]), torch.cat([s.values for s in kept])
        share = out_of_reach(proposal, pool, points, values)
        if not share:
            break
    return share
