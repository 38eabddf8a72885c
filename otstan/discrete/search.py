"""The search for modes given some discrete values, which is as thorough as any fit's."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from otstan.climb import Climb
from otstan.errors import BudgetExhausted
from otstan.search.start import Start


def searched(climb: Climb, hints: Tensor | None) -> Start:
    """With the modes that the climb's conditional maps have met, where chains must then start."""
    multilevel = climb.multilevel
    start = replace(climb.searched(hints, None), draws=None)
    if not start.finished:
        raise BudgetExhausted
    return start.scattering(multilevel.starts if multilevel.landmarks else [])
