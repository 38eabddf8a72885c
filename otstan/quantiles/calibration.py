"""The exact draws against which a fit's levels are set, made once for each fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from otstan.errors import ArgumentError, OtstanError, warn
from otstan.maps.continuous import Map
from otstan.posterior import Posterior, draw_more, stream
from otstan.sampling.sample import Sample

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


def cached(posterior: Posterior, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, once for each fit and key. The result must hold no reference to the fit."""
    known = _results.setdefault(posterior, {})
    if (key, len(posterior.samplers)) in known:
        return cast("T", known[key, len(posterior.samplers)])
    # A refutation outdates every result but one whose own draws brought it.
    result = known[key, len(posterior.samplers)] = build()
    return result


def derived_seed(posterior: Posterior, index: int) -> int:
    return stream(posterior.provenance.seed, STREAM, index)


def continuous_map(posterior: Posterior) -> Map:
    if not isinstance(posterior.map, Map):
        raise ArgumentError(
            "This needs a map of continuous parameters alone, and the fit has discrete ones. "
            "simultaneous_intervals() and plot() work from its draws."
        )
    if posterior.map.dim == 0:
        raise ArgumentError("This needs a map, and the program has no parameters.")
    return posterior.map


def is_exact(posterior: Posterior) -> bool:
    """Whether the check showed that the map's own levels are right."""
    if not isinstance(posterior.map, Map) or posterior.diagnosis.verdict != "good":
        return False
    return (
        not posterior.sampler.refutations and posterior.sampler.audit.divergence <= EXACT_DIVERGENCE
    )


def exact_draws(posterior: Posterior) -> Sample:
    """Enough trusted draws to set a level; failing that, the fit's own."""
    return cached(posterior, "draws", lambda: _drawn(posterior))


def _drawn(posterior: Posterior) -> Sample:
    own, exact = posterior.sample, is_exact(posterior)
    width = max(1, own.values.shape[1], own.points.shape[-1])
    count = min(MAP_DRAWS if exact else CORRECTED_DRAWS, MOST_VALUES // width)
    if own.diagnosis.method == "mcmc":
        cost = posterior.provenance.cost.get("correction", 1) / max(len(posterior), FEWEST_DRAWS)
        count = min(count, int(MOST_MCMC_EVALUATIONS / cost))
    count = max(count, FEWEST_DRAWS)
    if own.diagnosis.verdict == "unreliable" or own.diagnosis.ess >= count:
        return own
    seed = stream(derived_seed(posterior, 0), 0)
    # A loaded fit may lack its model.
    with suppress(OtstanError):
        return draw_more(posterior, count, count, seed, correct=not exact, progress=True).sample
    return own


def check_precision(posterior: Posterior, level: float = 0.5) -> None:
    """Warn unless the draws fix `level` to within COVERAGE_ERROR, at two standard errors."""
    if is_exact(posterior):
        return
    diagnosis = exact_draws(posterior).diagnosis
    if diagnosis.verdict == "unreliable":
        whose = "fit is" if posterior.diagnosis is diagnosis else "draws that calibrate it are"
        warn(" ".join([f"Do not rely on this result: the {whose} unreliable.", *diagnosis.reasons]))
    else:
        error = 2 * math.sqrt(level * (1 - level) / max(diagnosis.ess, 1))
        if error > COVERAGE_ERROR:
            warn(
                f"Levels were calibrated on {diagnosis.ess:,.0f} effective draws, all that could "
                f"be afforded, and may be off by {error:.3f}. Fit with more draws to do better."
            )
