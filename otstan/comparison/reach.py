"""Mass that NUTS missed, which its own checks cannot see and a trusted fit can."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from otstan.job import one_thread
from otstan.posterior import Posterior

# A mode's weight is known to a fifth once chains have entered it this often.
ENOUGH_VISITS = 25
# A mode is judged if exact draws would put this many in it: none would then come once in 22,000.
FEWEST_EXPECTED = 10
# By Markov's inequality, an unbiased estimate of a mass is this many nats high once in 150 at most.
MASS_NATS = 5.0
DENSITY_POINTS, STANDARD_ERRORS = 256, 4


def missed(posterior: Posterior, chains: Tensor) -> list[str]:
    """Why these (chains, draws, dim) points do not cover the posterior. Empty if they may."""
    if posterior.diagnosis.verdict == "unreliable":
        return []
    chains = chains.to(posterior.sample.points.device)
    with one_thread(), torch.no_grad():
        return _unvisited_modes(posterior, chains) or _too_little_mass(posterior, chains)


def _unvisited_modes(posterior: Posterior, chains: Tensor) -> list[str]:
    metric = getattr(posterior.sampler, "metric", None)
    if metric is None or (count := len(metric.parts)) < 2:
        return []
    ours, theirs = (
        metric.log_shares(points).argmax(1).numpy(force=True)
        for points in (posterior.sample.points, chains.flatten(0, 1))
    )
    shares = np.bincount(ours, minlength=count) / len(ours)
    expected, by_chain = shares * len(theirs), theirs.reshape(chains.shape[:2])
    visits = np.bincount(by_chain[np.diff(by_chain, prepend=-1) != 0], minlength=count)
    judged = expected >= FEWEST_EXPECTED
    if (never := judged & (visits == 0)).any():
        lost = f"with {shares[never].sum():.1%} of the mass"
        return [f"it missed {never.sum()} of the {count} modes that otstan found, {lost}"]
    # Chains rightly stay in a mode that holds nearly all the mass.
    judged[shares.argmax()] = False
    if (judged & (visits < np.minimum(ENOUGH_VISITS, expected / FEWEST_EXPECTED))).any():
        return [f"it moved too seldom between the {count} modes that otstan found to weigh them"]
    return []


def _too_little_mass(posterior: Posterior, chains: Tensor) -> list[str]:
    """Catches chains that all sit in a mode too light for the fit to have kept.

    The log mass of the region that they sample is their mean log density plus their entropy, and
    no distribution has more entropy than independent normals of the same variances.
    """
    points, (whole, error) = chains.flatten(0, 1), posterior.sampler.evidence
    heights = posterior.density(points[:: math.ceil(len(points) / DENSITY_POINTS)])
    entropy = (2 * math.pi * math.e * points.var(0)).log().sum() / 2
    noise = math.hypot(error, float(heights.std()) / math.sqrt(len(heights)))
    if float(heights.mean() + entropy) + STANDARD_ERRORS * noise < whole - MASS_NATS:
        return ["its chains stayed in a region with under 1% of the mass that otstan found"]
    return []
