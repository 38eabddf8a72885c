"""The paper's warm start: move the map's draws towards given draws, in Sinkhorn divergence."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from otstan.job import within_budget
from otstan.maps.continuous import TransportMap
from otstan.training.adam import adam_steps

POINTS, STEPS, RATE = 256, 30, 0.02
# The entropic blur, as a share of the squared distance between typical whitened points.
BLUR = 0.1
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

    def gradient(current: TransportMap) -> Sequence[Tensor]:
        batch = targets[torch.randperm(len(targets), generator=generator)[:POINTS]]
        z = current.potential.gradient(current.reference(POINTS, generator))
        return torch.autograd.grad(-sinkhorn_divergence(z, batch), current.parameters())

    rates = [RATE] * len(transport.parameters())
    return within_budget(adam_steps(transport, gradient, rates, STEPS), transport)
