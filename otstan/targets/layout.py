"""Names and shapes of a target's output columns."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stanio
from numpy.typing import NDArray

from otstan.errors import ArgumentError

# A check that cannot afford every coordinate takes so many, from the smallest variables.
MOST_AXES = 24


def variable_of(column: str) -> str:
    """`B[1,2]` and `pair.2[1]` belong to `B` and `pair`."""
    return column.partition("[")[0].partition(".")[0]


def _display(header: str) -> str:
    """Stan CSV's `B.1.2` and `pair:2.1` as users write them: `B[1,2]` and `pair.2[1]`."""
    parts = []
    for part in header.split(":"):
        name, *indices = part.split(".")
        parts.append(f"{name}[{','.join(indices)}]" if indices else name)
    return ".".join(parts)


@dataclass(frozen=True)
class Layout:
    """Output columns in Stan's order: parameters, transformed parameters, generated quantities."""

    headers: tuple[str, ...]
    """Column names as Stan CSV writes them: `B.1.2`, first index fastest."""
    parameter_count: int
    """The first this many columns are parameters."""
    generated_start: int
    """Generated quantities start at this column."""
    integers: frozenset[str] = frozenset()
    """Variables that are declared as integers."""
    empty: tuple[tuple[str, tuple[int, ...]], ...] = ()
    """Name and shape of each variable that has no elements, and so no column."""

    @cached_property
    def columns(self) -> list[str]:
        return [_display(header) for header in self.headers]

    @cached_property
    def variables(self) -> dict[str, stanio.Variable]:
        return stanio.parse_header(",".join(self.headers)) if self.headers else {}

    @cached_property
    def parameters(self) -> list[str]:
        """Names of the variables in the parameters block."""
        return list(dict.fromkeys(map(variable_of, self.columns[: self.parameter_count])))

    @property
    def generates(self) -> bool:
        """Whether there are generated quantities."""
        return self.generated_start < len(self.headers)

    def smallest_first(self, dim: int) -> list[int]:
        """The unconstrained coordinates, by the size of their variables."""
        variables = [variable_of(column) for column in self.columns[: self.parameter_count]]
        sizes = Counter(variables)
        # A constrained type has more columns than coordinates, which shifts those after it. The
        # last variables are then found by counting from the end.
        spare = len(variables) - dim
        order = sorted(range(len(variables)), key=lambda column: sizes[variables[column]])
        places = (place for column in order for place in (column, column - spare))
        return list(dict.fromkeys(p for p in places if 0 <= p < dim))

    def extract(self, values: NDArray[np.float64], name: str) -> NDArray[Any]:
        """One variable from a (draws, columns) array, shaped (draws, *shape)."""
        if name in self.variables:
            return np.array(self.variables[name].extract_reshape(values))
        empty = dict(self.empty)
        if name in empty:
            return np.empty((len(values), *empty[name]))
        raise self._unknown(name)

    def select(self, names: str | Iterable[str] | None) -> list[int]:
        """Column indices of variables (`beta`) or elements (`beta[1]`); all of them for None."""
        if names is None:
            return list(range(len(self.headers)))
        indices: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            compact = str(name).replace(" ", "")
            if compact in self.variables:
                variable = self.variables[compact]
                indices.extend(range(variable.start_idx, variable.end_idx))
            elif compact in self.columns:
                indices.append(self.columns.index(compact))
            elif compact not in dict(self.empty):
                raise self._unknown(compact)
        return indices

    def _unknown(self, name: str) -> ArgumentError:
        known: Sequence[str] = list(self.variables)
        close = difflib.get_close_matches(str(name), known, n=1)
        hint = f" Did you mean '{close[0]}'?" if close and close[0] != variable_of(name) else ""
        return ArgumentError(f"There is no '{name}'. The variables are: {', '.join(known)}.{hint}")
