"""What a run of NUTS or Pathfinder is given, whichever implementation makes it."""

from __future__ import annotations

from dataclasses import dataclass

from otstan.stan.rows import Array

# Beside its leapfrog steps, each transition evaluates the gradient at its starting point.
EVALUATIONS_PER_TRANSITION = 1

# Stan's defaults for Pathfinder.
PATHS = 4
ELBO_DRAWS = 25


@dataclass(frozen=True)
class Request:
    """A NUTS run. The defaults are Stan's."""

    seed: int
    parallel_chains: int
    starts: Array | None
    inv_metric: Array | None
    chains: int = 4
    iter_warmup: int = 1000
    iter_sampling: int = 1000
    thin: int = 1
    max_treedepth: int = 10
    adapt_delta: float = 0.8
    adapt_engaged: bool = True
    step_size: float = 1.0
    metric: str = "diag_e"
    timeout: float | None = None
