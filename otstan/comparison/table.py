"""Differences between two sets of draws, each beside the noise that it must be read against."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.special import ndtri

from otstan.checks.audit import MEAN_LIMIT, SD_LIMIT
from otstan.comparison.distances import Array, in_units, interval_difference_ratio, standardized_w2
from otstan.draws import Draws, record_of
from otstan.job import one_thread
from otstan.mcmc.convergence import effective_size

# The chance that any column of two exact samplers is marked as differing.
FALSE_ALARM = 0.01
# Values within some fifty roundings of each other are one constant, such as a simplex's sum.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Moments:
    mean: Array
    sd: Array
    mean_error: Array
    sd_error: Array
    """The two errors are standard errors, from Monte Carlo noise alone."""


def differences(ours: Draws, nuts: Draws, names: list[str]) -> pd.DataFrame:
    first, second = columns(ours, names), columns(nuts, names)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A column that failed in every draw has no moments, and NaN says so.
        warnings.simplefilter("ignore", RuntimeWarning)
        a, b = _moments(ours, names), _moments(nuts, names)
        both = np.vstack([first, second])
        constant = np.ptp(both, axis=0) <= ROUNDING * np.abs(both).max(0)
        table = {
            "mean_diff": in_units(a.mean - b.mean, b.sd),
            "mean_noise": in_units(np.hypot(a.mean_error, b.mean_error), b.sd),
            "sd_diff": in_units(a.sd - b.sd, b.sd),
            "sd_noise": in_units(np.hypot(a.sd_error, b.sd_error), b.sd),
            "interval_ratio": interval_difference_ratio(first, second),
            "w2": standardized_w2(first, second),
        }
        table = {name: np.where(constant, 0.0, column) for name, column in table.items()}
        # Two tests for each column, and two tails for each test.
        bar = -ndtri(FALSE_ALARM / (4 * len(names)))
        differs = _beyond(a.mean - b.mean, a.mean_error, b.mean_error, bar, MEAN_LIMIT * b.sd)
        differs |= _beyond(a.sd - b.sd, a.sd_error, b.sd_error, bar, SD_LIMIT * b.sd)
        differs |= np.isnan(a.mean) != np.isnan(b.mean)
    sd, sd_nuts = np.where(constant, 0.0, [a.sd, b.sd])
    moments = {"mean": a.mean, "mean_nuts": b.mean, "sd": sd, "sd_nuts": sd_nuts}
    index = pd.Index(names, name="name")
    return pd.DataFrame({**moments, **table, "differs": differs & ~constant}, index=index)


def w2_noise(nuts: Draws, names: list[str], draws: int) -> Array:
    """The W2 to expect by chance: that between halves of the chains, scaled to the real sizes."""
    values = columns(nuts, names)
    halves = np.array_split(
        values.reshape(record_of(nuts).sample.chains, -1, len(names)), 2, axis=1
    )
    distance = standardized_w2(*(half.reshape(-1, len(names)) for half in halves))
    # W2² falls about as 1/n + 1/m, which for the halves is 4 / len(values).
    return np.array(distance * np.sqrt((1 + len(values) / draws) / 4))


def columns(draws: Draws, names: list[str]) -> Array:
    return record_of(draws).sample.values[:, _indices(draws, names)]


def _indices(draws: Draws, names: list[str]) -> list[int]:
    position = {name: index for index, name in enumerate(record_of(draws).layout.columns)}
    return [position[name] for name in names]


def _moments(draws: Draws, names: list[str]) -> Moments:
    sample, values = record_of(draws).sample, columns(draws, names)
    values = np.where(np.isfinite(values), values, np.nan)
    mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
    squares = (values - mean) ** 2
    # The ESS of the map's own draws allows for its bias, which must not pass for noise here.
    own = sample.diagnosis.method == "map"
    ess = np.full(len(names), len(values)) if own else sample.effective[_indices(draws, names)]
    square_ess = ess
    if sample.chains > 1:
        with one_thread():
            by_chain = torch.from_numpy(squares.reshape(sample.chains, -1, len(names)))
            square_ess = effective_size(by_chain).numpy()
    kept = 1 - np.isnan(values).mean(0)
    # The delta method: Var(sd) = Var((x - mean)²) / (4 sd² n).
    sd_error = in_units(np.nanstd(squares, axis=0), 2 * sd * np.sqrt(square_ess * kept))
    return Moments(mean, sd, in_units(sd, np.sqrt(ess * kept)), sd_error)


def _beyond(
    gap: Array, first: Array, second: Array, bar: float, tolerance: Array
) -> NDArray[np.bool_]:
    """Whether a gap passes both its noise and what the verdict `good` allows."""
    return np.abs(gap) > np.maximum(bar * np.hypot(first, second), tolerance)
