"""The search for modes given some discrete values, which is as thorough as any fit's."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from otstan.climb import Climb
from otstan.errors import BudgetExhausted
from otstan.search.start import Start, find_start


def searched(climb: Climb, hints: Tensor | None) -> Start:
    """With the modes that the climb's conditional maps have met, where chains must then start."""
    multilevel = climb.multilevel
    start = replace(find_start(climb.job, hints, None, multilevel.starts), draws=None)
    if not start.finished:
        raise BudgetExhausted
    if multilevel.landmarks:
        known = [] if start.scattered is None else [start.scattered]
        start = replace(start, scattered=torch.cat([*known, *multilevel.starts]))
    return start
