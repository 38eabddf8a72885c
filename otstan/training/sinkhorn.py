"""The paper's warm start: move the map's draws towards given draws, in Sinkhorn divergence."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from otstan.job import within_budget
from otstan.maps.continuous import TransportMap
from otstan.search.gaussian import balanced_points
from otstan.training.adam import adam_steps

# Solving for a plan is slow, so each one sets goals that many cheap steps then move towards.
POINTS, PLANS, STEPS, RATE = 512, 4, 60, 0.04
# The entropic blur, as a share of the squared distance between typical whitened points.
BLUR = 0.05
SOLVER_ITERATIONS, SOLVER_TOLERANCE = 200, 1e-4


def sinkhorn_divergence(first: Tensor, second: Tensor) -> Tensor:
    """The debiased entropic transport cost between two whitened samples."""
    import ot

    with warnings.catch_warnings():
        # A plan that has not quite converged still gives a direction of descent.
        warnings.filterwarnings("ignore", message="Sinkhorn did not converge")
        result = ot.solve_sample(
            first,
            second,
            reg=BLUR * 2 * first.shape[1],
            debias=True,
            grad="envelope",
            max_iter=SOLVER_ITERATIONS,
            tol=SOLVER_TOLERANCE,
        )
    return result.value


def sinkhorn_step(
    transport: TransportMap, draws: Tensor, generator: torch.Generator
) -> TransportMap:
    """Fit the map to draws on the unconstrained scale. It costs no evaluations."""
    targets = transport.whiten(draws)
    for _ in range(PLANS):
        batch = targets[torch.randperm(len(targets), generator=generator)[:POINTS]]
        x = balanced_points(transport, POINTS // 2, generator)
        with torch.enable_grad():
            z = transport.potential.gradient(x).detach().requires_grad_()
            divergence = sinkhorn_divergence(z, batch - batch.mean(0) + targets.mean(0))
            (slope,) = torch.autograd.grad(divergence, z)
        # Each point has mass 1 / n and a squared cost, so this is where the plan sends it.
        transport = _towards(transport, x, z.detach() - len(z) * slope / 2)
    return transport


def _towards(transport: TransportMap, x: Tensor, goals: Tensor) -> TransportMap:
    def gradient(current: TransportMap) -> Sequence[Tensor]:
        error = (current.potential.gradient(x) - goals).square().mean()
        return torch.autograd.grad(-error, current.parameters())

    rates = [RATE] * len(transport.parameters())
    return within_budget(adam_steps(transport, gradient, rates, STEPS), transport)
