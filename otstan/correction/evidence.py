"""The evidence: the log of the density's integral."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from otstan.mcmc.convergence import effective_size
from otstan.mcmc.runner import Run
from otstan.targets.density import Density

BRIDGE_ITERATIONS = 100


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, in nats."""

    value: float
    error: float
    """Its Monte Carlo standard error."""
    comparable: bool = True
    """False if a prior is not shown to be proper and normalised, or `~` dropped a constant."""

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        caveat = "" if self.comparable else " (cannot be compared across models)"
        return f"{self.value:.3f} ± {self.error:.3f}{caveat}"


def bridge(density: Density, run: Run, generator: torch.Generator) -> tuple[float, float]:
    """The estimate and error of Meng and Wong's optimal bridge from the chains' metric to them."""
    kernel, gaussian = run.kernel, run.kernel.metric
    assert run.values is not None
    own = kernel.recall(run.points.flatten(0, 1))
    chains = run.values + (kernel.place(own)[1] - gaussian.log_prob(own)).view_as(run.values)
    points = gaussian.draw(chains.numel(), generator)
    proposed = kernel.view(density)(points) - gaussian.log_prob(points)
    estimate = chains.median()
    for _ in range(BRIDGE_ITERATIONS):
        forward, backward = (proposed - estimate).sigmoid(), (estimate - chains).sigmoid()
        estimate = estimate + (forward.mean() / backward.mean()).log().clamp(-50, 50)
    variance = forward.var() / forward.mean().square() / len(forward)
    variance += backward.var() / backward.mean().square() / effective_size(backward[..., None])[0]
    error = float(variance.sqrt())
    # An error near one nat means that the two samples barely overlap, and is itself a guess.
    return float(estimate), error if error < 0.5 else math.inf
