"""Values by Stan name, and coordinates on the real line for any choice of columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from otstan.errors import ArgumentError, DataError
from otstan.quantiles.levels import Array
from otstan.stan import Declaration, StanDensity
from otstan.stan.arrays import to_array
from otstan.stan.expressions import Scope
from otstan.targets.density import Density
from otstan.targets.layout import Layout, variable_of

BLOCKS = ("parameters", "transformed parameters", "generated quantities")
ELEMENTWISE = ("real", "vector", "row_vector", "matrix")
_UNIT, _SIGNED, _POSITIVE, _FREE = (0, 1), (-1, 1), (0, np.inf), (-np.inf, np.inf)
# The range of an element of a constrained type: off the diagonal, and on it.
RANGES = {
    "simplex": (_UNIT, _UNIT),
    "row_stochastic_matrix": (_UNIT, _UNIT),
    "column_stochastic_matrix": (_UNIT, _UNIT),
    "unit_vector": (_SIGNED, _SIGNED),
    "positive_ordered": (_POSITIVE, _POSITIVE),
    "corr_matrix": (_SIGNED, _FREE),
    "cholesky_factor_corr": (_SIGNED, _UNIT),
    "cov_matrix": (_FREE, _POSITIVE),
    "cholesky_factor_cov": (_FREE, _POSITIVE),
}


def chosen_columns(layout: Layout, names: Any) -> list[int]:
    """The columns of `vars=`, in the order given and without repeats."""
    if names is not None and not isinstance(names, Iterable):
        raise ArgumentError(f"vars must be a name or a list of names, but is {names!r}.")
    columns = list(dict.fromkeys(layout.select(names)))
    if not columns:
        raise ArgumentError("vars selects no column.")
    return columns


def given_columns(layout: Layout, values: Any) -> tuple[list[int], Array]:
    """The columns that `values` names, ascending, and its (n, columns) rows."""
    if not hasattr(values, "items"):
        raise ArgumentError(f"Values go by name, in a mapping, but a {type(values).__name__} came.")
    found: dict[int, Array] = {}
    for name, value in values.items():
        if str(name).endswith("__") or not (columns := layout.select(str(name))):
            continue
        if not found.keys().isdisjoint(columns):
            raise ArgumentError(f"'{name}' is given twice, whole and by element.")
        found.update(zip(columns, _block(layout, str(name), value, len(columns)).T, strict=True))
    if not found:
        raise ArgumentError("Give a value for at least one variable.")
    counts = {variable_of(layout.columns[c]): len(v) for c, v in found.items() if len(v) != 1}
    if len({len(column) for column in found.values()} - {1}) > 1:
        sizes = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ArgumentError(f"The variables have different numbers of values: {sizes}.")
    columns = sorted(found)
    rows = np.column_stack(np.broadcast_arrays(*(found[column] for column in columns)))
    if not len(rows):
        raise ArgumentError("Give at least one point.")
    return columns, rows


def _block(layout: Layout, name: str, value: Any, width: int) -> Array:
    variable = layout.variables.get(name.replace(" ", ""))
    shape = tuple(variable.dimensions) if variable else ()
    if np.prod(shape) != width:
        elements = layout.columns[layout.select(name)[0]]
        raise ArgumentError(f"Give '{name}' by its real elements, such as '{elements}'.")
    try:
        array = to_array(name, value)
    except DataError as error:
        raise ArgumentError(str(error)) from None
    array = array[None] if array.shape == shape else array
    if array.shape[1:] != shape or array.ndim == 0:
        raise ArgumentError(
            f"'{name}' needs shape {shape}, with or without a first axis of draws, but its shape "
            f"is {np.shape(value)}."
        )
    return array.reshape(len(array), width, order="F")


def check_finite(layout: Layout, columns: Iterable[int], rows: Array) -> None:
    for column, values in zip(columns, rows.T, strict=True):
        if not np.isfinite(values).all():
            name = layout.columns[column]
            raise ArgumentError(f"'{name}' must be finite, but it holds NaN or an infinity.")


def unconstrained(density: Density, rows: Array) -> torch.Tensor:
    """Points from rows that start with every parameter's columns."""
    layout = density.layout
    return density.unconstrain({name: layout.extract(rows, name) for name in layout.parameters})


def _declarations(density: Density) -> Mapping[str, Declaration]:
    if not isinstance(density, StanDensity) or density.program is None:
        return {}
    return {d.name: d for block in BLOCKS for d in density.program.declarations(block)}


def _bounds(density: Density, columns: list[int]) -> Array:
    """(columns, 2) declared bounds. One that depends on a parameter counts as none."""
    declarations, result = _declarations(density), np.tile(_FREE, (len(columns), 1))
    if not isinstance(density, StanDensity) or density.program is None:
        return result
    scope = Scope(density.program, density.data, density.seed)
    for row, column in zip(result, columns, strict=True):
        name, *indices = density.layout.headers[column].split(".")
        if (declared := declarations.get(name)) is None:
            continue
        diagonal = len(indices) > 1 and indices[-1] == indices[-2]
        row[:] = RANGES.get(declared.base, (_FREE, _FREE))[diagonal]
        for side, text in enumerate((declared.lower, declared.upper)):
            if text is not None and (bound := scope.value(text)) is not None:
                place = tuple(int(index) - 1 for index in indices) if np.ndim(bound) else ()
                row[side] = np.asarray(bound)[place]
    return result


@dataclass(frozen=True)
class Coordinates:
    """Chosen columns on the real line, by the logs and logits that Stan uses for bounds.

    A whole parameter of a constrained type, such as a simplex, goes by Stan's own transform.
    """

    density: Density
    columns: list[int]
    single: list[int]
    """Positions in `columns` of those that are transformed one by one."""
    bounds: Array
    whole: list[int]
    """Stan's unconstrained coordinates of the rest."""
    typical: Array
    """One draw's parameters, to stand in for those that were not chosen."""

    @classmethod
    def of(cls, density: Density, columns: list[int], typical: Array, by_type: bool) -> Coordinates:
        layout, declarations = density.layout, _declarations(density)
        taken: set[int] = set()
        whole: list[int] = []
        for name in layout.parameters if by_type else ():
            if not isinstance(density, StanDensity):
                break
            own, declared = layout.select(name), declarations.get(name)
            place = range(density.dim)[density.unconstrained_slice(name)]
            plain = declared.base in ELEMENTWISE if declared else len(place) == len(own)
            if not plain and set(own) <= set(columns):
                taken.update(own)
                whole.extend(place)
        single = [place for place, column in enumerate(columns) if column not in taken]
        bounds = _bounds(density, [columns[place] for place in single])
        return cls(density, columns, single, bounds, whole, typical[: layout.parameter_count])

    def check(self, rows: Array) -> None:
        values, (lower, upper) = rows[:, self.single], self.bounds.T
        for row, place in np.argwhere((values <= lower) | (values >= upper))[:1]:
            name, value = self.density.layout.columns[self.columns[self.single[place]]], values[row]
            where = "on the edge of" if value[place] in self.bounds[place] else "outside"
            raise ArgumentError(
                f"{name} = {value[place]:g} is {where} its support. Give a value strictly between "
                f"{lower[place]:g} and {upper[place]:g}."
            )

    def encode(self, rows: Array) -> Array:
        values, (lower, upper) = rows[:, self.single], self.bounds.T
        with np.errstate(all="ignore"):
            logs = np.where(np.isfinite(lower), np.log(values - lower), 0)
            logs -= np.where(np.isfinite(upper), np.log(upper - values), 0)
        free = np.where(np.isfinite(self.bounds).any(1), logs, values)
        if not self.whole:
            return free
        full = np.tile(self.typical, (len(rows), 1))
        rest = np.delete(np.arange(len(self.columns)), self.single)
        full[:, np.array(self.columns)[rest]] = rows[:, rest]
        return np.hstack([free, unconstrained(self.density, full).numpy()[:, self.whole]])

    def decode(self, points: Array) -> Array:
        """The inverse of `encode`, where every column is transformed by itself."""
        lower, upper = self.bounds.T
        kinds = np.isfinite(self.bounds.T)
        with np.errstate(all="ignore"):
            between = lower + (upper - lower) * special.expit(points)
            options = [between, lower + np.exp(points), upper - np.exp(-points)]
        return np.select([kinds.all(0), *kinds], options, points)
