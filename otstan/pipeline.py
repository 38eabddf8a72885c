"""From a density to trusted draws: the rungs in order, and the one loop that climbs them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from otstan import rungs
from otstan.climb import Climb, Solution
from otstan.errors import BudgetExhausted
from otstan.job import Job

Rung = Callable[[Climb], None]
"""Offers the climb a new map, or new draws, or passes if it does not suit the posterior."""

FIRST_MAP: tuple[Rung, ...] = (
    rungs.no_parameters,
    rungs.conditional_map,
    rungs.scout,
    rungs.convex_map,
)
FALLBACKS: tuple[Rung, ...] = (
    rungs.tiles,
    rungs.any_structure,
    rungs.retrained_tails,
    rungs.map_from_nuts,
    rungs.chains,
    # Chains that failed may yet pass from better starts, or with a better geometry.
    rungs.map_from_nuts,
    rungs.tiles,
    rungs.chains,
)


def solve(job: Job) -> Solution:
    climb = Climb(job)
    try:
        ascend_ladder(climb, FIRST_MAP + FALLBACKS)
    except BudgetExhausted:
        climb.attempt.sampler = climb.attempt.sampler.out_of_budget()
    climb.hold_to_landmarks()
    return Solution(climb.attempt.sampler, climb.sample or climb.attempt.sampler.own(job))


def ascend_ladder(climb: Climb, ladder: Sequence[Rung]) -> None:
    for rung in ladder:
        if not climb.settled:
            rung(climb)
