"""The exact draws against which a fit's levels are set, made once for each fit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from otstan.errors import ArgumentError, OtstanError, OtstanWarning, warn
from otstan.maps.continuous import TransportMap
from otstan.trust.sample import Sample

if TYPE_CHECKING:
    from otstan.result import Fit

T = TypeVar("T")

COVERAGE_ERROR = 0.01
# The divergence is twice the KL. By Pinsker's inequality, this much moves no probability by
# more than half of COVERAGE_ERROR.
EXACT_DIVERGENCE = COVERAGE_ERROR**2
# 50,000 draws put COVERAGE_ERROR at 4.5 standard errors. An exact map's draws cost less.
CORRECTED_DRAWS, MAP_DRAWS, FEWEST_DRAWS = 50_000, 100_000, 4000
MOST_VALUES = 20_000_000
MOST_MCMC_EVALUATIONS = 4_000_000
# Fixed, so that these draws never repeat those of `fit.sample(seed=fit.seed)`.
STREAM = 0x0C0FFEE

# Kept outside the fit, so that it is neither saved nor pickled.
_results: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()


def cached(fit: Fit, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, once for each fit and key. The result must hold no reference to the fit."""
    known = _results.setdefault(fit, {})
    if key not in known:
        known[key] = build()
    return known[key]


def derived_seed(fit: Fit, index: int) -> int:
    return int(np.random.SeedSequence([fit.seed, STREAM, index]).generate_state(1)[0])


def continuous_map(fit: Fit) -> TransportMap:
    if not isinstance(fit.map, TransportMap):
        raise ArgumentError(
            "This needs a map of continuous parameters alone, and the fit has discrete ones. "
            "simultaneous_intervals() and plot() work from its draws."
        )
    if fit.map.dim == 0:
        raise ArgumentError("This needs a map, and the program has no parameters.")
    return fit.map


def is_exact(fit: Fit) -> bool:
    """Whether the check showed that the map's own levels are right."""
    if not isinstance(fit.map, TransportMap) or fit.diagnose().verdict != "good":
        return False
    return fit._sampler.audit.divergence <= EXACT_DIVERGENCE


def exact_draws(fit: Fit) -> Sample:
    """Enough trusted draws to set a level; failing that, the fit's own."""
    return cached(fit, "draws", lambda: _drawn(fit))


def _drawn(fit: Fit) -> Sample:
    own, exact = fit._sample, is_exact(fit)
    width = max(1, own.values.shape[1], own.points.shape[-1])
    count = min(MAP_DRAWS if exact else CORRECTED_DRAWS, MOST_VALUES // width)
    if own.diagnosis.method == "mcmc":
        cost = fit.evaluations_by_stage.get("correction", 1) / max(len(fit), FEWEST_DRAWS)
        count = min(count, int(MOST_MCMC_EVALUATIONS / cost))
    count = max(count, FEWEST_DRAWS)
    if own.diagnosis.verdict == "unreliable" or own.diagnosis.ess >= count:
        return own
    # A loaded fit may lack its model.
    with warnings.catch_warnings(), suppress(OtstanError):
        # `check_precision` warns instead, at every use.
        warnings.simplefilter("ignore", OtstanWarning)
        return fit.sample(count, seed=derived_seed(fit, 0), correct=not exact)._sample
    return own


def check_precision(fit: Fit, level: float = 0.5) -> None:
    """Warn unless the draws fix `level` to within COVERAGE_ERROR, at two standard errors."""
    if is_exact(fit):
        return
    diagnosis = exact_draws(fit).diagnosis
    if diagnosis.verdict == "unreliable":
        whose = "fit is" if fit.diagnose() is diagnosis else "draws that calibrate it are"
        warn(" ".join([f"Do not rely on this result: the {whose} unreliable.", *diagnosis.reasons]))
    else:
        error = 2 * math.sqrt(level * (1 - level) / max(diagnosis.ess, 1))
        if error > COVERAGE_ERROR:
            warn(
                f"Levels were calibrated on {diagnosis.ess:,.0f} effective draws, all that could "
                f"be afforded, and may be off by {error:.3f}. Fit with more draws to do better."
            )
