"""Rewrites that keep a program's meaning, and make the embedded engine run it right.

Each answers a fault that conformance shows in stanli, and can go once stanli passes without it.
"""

from __future__ import annotations

from functools import lru_cache

from otstan.stan.mending import (
    calls,
    constants,
    constraints,
    containers,
    control,
    densities,
    library,
    liveness,
    tuples,
)
from otstan.stan.syntax import parse

# Without these the engine is wrong, or refuses, perhaps only at some points.
_ALWAYS = (
    constraints.without_stochastic_matrices,
    tuples.without_tuples,
    constraints.without_jacobian_increments,
    control.without_bare_returns,
    control.with_conditions_inside,
    control.with_whiles_wrapped,
    control.with_redraws_limited,
    control.with_counted_loops,
    containers.with_overlaps_copied,
    constants.with_late_statements_whole,
    constants.with_constants_forgotten,
    densities.with_explicit_truncation,
    densities.with_repeats_kept,
)
# These cost time, so they wait for a refusal.
_AFTER_REFUSAL = (
    control.without_early_returns,
    control.without_void_functions,
    containers.with_second_indices,
    densities.with_empty_guards,
)
# These see to the statements that the others added, too.
_LAST = (liveness.with_checks_kept, control.with_unique_names)


@lru_cache(maxsize=64)
def mended(text: str, *, refused: bool) -> str:
    """Raises RuntimeError, as the engine does, for what cannot be mended."""
    for step in (*_ALWAYS, *_AFTER_REFUSAL * refused, *_LAST):
        text = step(parse(text))
    text = library.with_library(parse(text), spares=refused)
    return calls.without_unsafe_inlining(parse(text))
