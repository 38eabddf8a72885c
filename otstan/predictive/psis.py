"""Pareto smoothed importance sampling of each observation, which is ArviZ's."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otstan.io import labelled

# ArviZ makes several copies of what it is given, so it gets this many values at a time.
BLOCK_VALUES = 2**21


class Smoothed(NamedTuple):
    elpd: NDArray[np.float64]
    mcse: NDArray[np.float64]
    pareto_k: NDArray[np.float64]
    lpd: NDArray[np.float64]
    """The log predictive density of each observation, given all of them."""


def smoothed(terms: NDArray[np.float64], ess: NDArray[np.float64]) -> Smoothed:
    """From (draws, observations) log likelihoods, and each column's effective sample size."""
    width = max(1, BLOCK_VALUES // len(terms))
    starts = range(0, terms.shape[1], width)
    blocks = [_block(terms[:, k : k + width], ess[k : k + width]) for k in starts]
    return Smoothed(*map(np.concatenate, zip(*blocks, strict=True)))


def _block(terms: NDArray[np.float64], ess: NDArray[np.float64]) -> Smoothed:
    from scipy.special import logsumexp, softmax

    share = (ess / len(terms)).clip(1 / len(terms), 1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # ArviZ warns of a high k, which is about to be mended.
        warnings.simplefilter("ignore")
        arviz = labelled.optional("arviz", "loo")
        groups = {"posterior": {"x": terms[None, :, 0]}, "log_likelihood": {"y": terms[None]}}
        data = labelled.inference_data(groups, None, None, {})
        result = arviz.loo(data, pointwise=True, reff=float(share.mean()))
    # ArviZ 0.x has a name of its own, and a scale that the user may have changed.
    old = hasattr(result, "loo_i")
    scale = {"log": 1, "negative_log": -1, "deviance": -2}[result.scale if old else "log"]
    elpd = np.array(result.loo_i if old else result.elpd_i) / scale
    # A likelihood that no parameter moves has no tail to fit, and needs none.
    pareto_k = np.where(np.ptp(terms, axis=0) > 0, np.array(result.pareto_k), 0.0)
    variance = (np.square(softmax(-terms, axis=0)).sum(0) - 1 / len(terms)).clip(0) / share
    lpd = logsumexp(terms, axis=0) - np.log(len(terms))
    return Smoothed(elpd, np.sqrt(variance), pareto_k, lpd)
