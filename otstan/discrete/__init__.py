"""Discrete parameters: a few integers by the mixed map, and many labels by the mean-field map."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from otstan.climb import Solution
from otstan.discrete.declarations import Embedding, Labels, Nominal, Ordinal, checked_levels
from otstan.discrete.label_fit import solve_labels
from otstan.discrete.labels import LabelDensity
from otstan.discrete.level_fit import solve_levels
from otstan.discrete.levels import LevelDensity, open_levels
from otstan.errors import ArgumentError
from otstan.job import Job
from otstan.options import Options
from otstan.stan import StanDensity
from otstan.targets.density import Density

__all__ = ["Labels", "Nominal", "Ordinal", "open_discrete", "restore"]


def open_discrete(
    opened: Callable[[Any], Any], data: Any, options: Options, *, discrete: Any, labels: Any
) -> tuple[Density, Callable[[Job], Solution]]:
    """The density and its solver. `opened(data)` opens the user's model."""
    if discrete is not None and labels is not None:
        raise ArgumentError("Give discrete= or labels=, not both.")
    if not isinstance(options.warm_start, str) or options.warm_start not in ("auto", "optimize"):
        raise ArgumentError(
            "Stan's samplers cannot move discrete parameters, so warm_start must be 'auto' or "
            "'optimize'. Give starting values with inits=."
        )
    if labels is not None:
        spec = labels if isinstance(labels, Labels) else Labels(labels)
        return LabelDensity(opened(data), spec), solve_labels
    return open_levels(opened, data, *checked_levels(discrete)), solve_levels


def restore(wrapped: StanDensity, description: Mapping[str, Any]) -> Density:
    """The density that gave this `description()`."""
    if "labels" in description:
        return LabelDensity(wrapped, Labels(**description["labels"]))
    return LevelDensity(wrapped, dict(description["levels"]), Embedding(**description["embedding"]))
