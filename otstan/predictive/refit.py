"""A whole fit of the posterior without one observation, started from the fit with it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.errors import OtstanError
from otstan.job import Job
from otstan.pipeline import solve
from otstan.predictive.omitted import Estimate, Omitted, Unmended

# An error beyond this, in nats, comes from a handful of draws, and is itself a guess.
LARGEST_ERROR = 0.2


def refitted(job: Job, omitted: Omitted) -> Estimate:
    """The more precise of two estimates from a refit with a trusting verdict.

    The ratio of the two evidences holds however far the observation moves the posterior. A bridge
    between the two sets of draws needs them to overlap, but not a good map.
    """
    posterior = omitted.posterior
    options = replace(job.options, warm_start=posterior.sample.points)
    try:
        solution = solve(Job(job.density, options, job.generator))
    except OtstanError as error:
        raise Unmended(f"The refit failed. {error}") from None
    diagnosis = solution.sample.diagnosis
    if diagnosis.verdict == "unreliable":
        raise Unmended(" ".join(["The refit is unreliable.", *diagnosis.reasons[-1:]]))
    (whole, whole_error), (mass, error_of_mass) = (
        posterior.sampler.evidence,
        solution.sampler.evidence,
    )
    terms = solution.sample.values[:, omitted.place]
    estimates = [
        Estimate(whole - mass, math.hypot(whole_error, error_of_mass)),
        bridged(omitted.own_terms, posterior.diagnosis.ess, terms, diagnosis.ess),
    ]
    sound = [e for e in estimates if math.isfinite(e.value) and e.error <= LARGEST_ERROR]
    if not sound:
        raise Unmended("The refit has no precise evidence, and its draws are far from the fit's.")
    return min(sound, key=lambda estimate: estimate.error)


def bridged(
    own: NDArray[np.float64], own_ess: float, without: NDArray[np.float64], without_ess: float
) -> Estimate:
    """Meng and Wong's bridge, from the log likelihood at draws with and without the observation."""
    from scipy.optimize import brentq

    first, second = torch.tensor(own), torch.tensor(without).nan_to_num(-1e300, -1e300, -1e300)

    def sides(value: float) -> list[torch.Tensor]:
        return [torch.nn.functional.logsigmoid(gap) for gap in (value - first, second - value)]

    def imbalance(value: float) -> float:
        forward, backward = (
            float(side.logsumexp(0)) - math.log(len(side)) for side in sides(value)
        )
        return forward - backward

    # The answer is a mean of the likelihood, and so lies within reach of the fit's own values.
    low, high = float(min(first.min(), second.median())), float(max(first.max(), second.max()))
    if not imbalance(low - 1) < 0 < imbalance(high + 1):
        return Estimate(math.nan, math.inf)
    value = brentq(imbalance, low - 1, high + 1, disp=False)
    spreads = [len(side) * float(side.softmax(0).square().sum()) - 1 for side in sides(value)]
    return Estimate(value, math.sqrt(max(spreads[0] / own_ess + spreads[1] / without_ess, 0)))
