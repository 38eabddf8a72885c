"""How a user says which variables are discrete, and how their levels are embedded."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from numbers import Real
from typing import Any

from otstan.errors import ArgumentError
from otstan.options import one_of, whole_number

# Each joint level is a model instance with a search and a map of its own. This is ten
# indicators, and takes minutes.
MOST_LEVELS = 1024
LARGEST_INTEGER = 2**31 - 1
# Scores are divided by scale × kappa, and must keep some digits beside the potentials.
WEIGHT_RANGE = (1e-8, 1e8)
FORMS = ("full", "block", "diagonal")


def _weight(name: str, value: Any) -> float | None:
    low, high = WEIGHT_RANGE
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ArgumentError(f"{name} must be a number from {low:g} to {high:g}, but is {value!r}.")
    return float(value)


def _too_many(count: str) -> ArgumentError:
    return ArgumentError(
        f"discrete= has {count} joint levels, and the limit is {MOST_LEVELS:,}, because each one "
        "is a model of its own. For a label on each observation or covariate, use labels=."
    )


@dataclass(frozen=True)
class Levels:
    levels: Iterable[int]
    _: KW_ONLY
    scale: float | None = None
    """The length of the embedding's vectors. By default, whatever makes the map most accurate."""
    kappa: float | None = None
    """The weight of the level in the transport cost. By default, 1."""

    def __post_init__(self) -> None:
        given: Any = self.levels.tolist() if hasattr(self.levels, "tolist") else self.levels
        if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
            raise ArgumentError(f"Levels must be a list of integers, but {given!r:.60} came.")
        values = list(islice(given, MOST_LEVELS + 1))
        if len(values) > MOST_LEVELS:
            raise _too_many(f"{len(given):,}" if isinstance(given, Sized) else "too many")
        levels = [whole_number("A level", v, -LARGEST_INTEGER, LARGEST_INTEGER) for v in values]
        if not levels:
            raise ArgumentError("A discrete variable needs at least one level.")
        level, copies = Counter(levels).most_common(1)[0]
        if copies > 1:
            raise ArgumentError(f"The level {level} is listed {copies} times.")
        object.__setattr__(self, "levels", tuple(levels))
        for name in ("scale", "kappa"):
            object.__setattr__(self, name, _weight(name, getattr(self, name)))


class Nominal(Levels):
    """Levels with no order, embedded one-hot. A plain list means the same."""


class Ordinal(Levels):
    """Ordered levels, each embedded on a line at its own value."""


@dataclass(frozen=True)
class Labels:
    """The long form of `labels="z"`."""

    name: str
    _: KW_ONLY
    form: str = "full"
    """Which continuous parameters the map couples: "full", "block" or "diagonal"."""
    scale: float | None = None
    """The length of the one-hot vectors. By default, chosen to suit the program."""
    kappa: float | None = None
    """The weight of each label in the transport cost. By default, one over their number."""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ArgumentError(f"labels must name one parameter, but is {self.name!r:.60}.")
        one_of("form", self.form, FORMS)
        for name in ("scale", "kappa"):
            object.__setattr__(self, name, _weight(name, getattr(self, name)))


@dataclass(frozen=True)
class Embedding:
    """How the joint levels of all the variables are embedded."""

    ordinal: bool
    scale: float | None
    kappa: float


def checked_levels(discrete: Any) -> tuple[dict[str, list[int]], Embedding]:
    named = isinstance(discrete, Mapping) and all(isinstance(name, str) for name in discrete)
    if not named or not discrete:
        raise ArgumentError(
            'discrete must map names to their levels, as in {"k": [1, 2, 3]}, but is '
            f"{discrete!r:.60}."
        )
    specs = {n: v if isinstance(v, Levels) else Nominal(v) for n, v in discrete.items()}
    levels = {name: sorted(spec.levels) for name, spec in specs.items()}
    if (count := math.prod(map(len, levels.values()))) > MOST_LEVELS:
        raise _too_many(f"{count:,}")
    shared = {}
    for option in ("scale", "kappa"):
        given = {getattr(spec, option) for spec in specs.values()} - {None}
        if len(given) > 1:
            raise ArgumentError(f"The discrete variables share one {option}, but got {given}.")
        shared[option] = next(iter(given), None)
    ordinal = len(specs) == 1 and isinstance(next(iter(specs.values())), Ordinal)
    return levels, Embedding(ordinal, shared["scale"], shared["kappa"] or 1.0)
