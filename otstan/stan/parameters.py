"""From values by Stan name to points on the unconstrained scale."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import stanio

from otstan.errors import ArgumentError, DataError
from otstan.stan.arrays import describe, to_array
from otstan.stan.batch import Batch
from otstan.stan.columns import original
from otstan.stan.engines import Instance
from otstan.stan.rounding import EQUALITIES, nearby
from otstan.stan.rows import Array
from otstan.targets.layout import Layout

# Stan draws starts uniformly within this radius, and tries this many.
INIT_RADIUS = 2.0
INIT_TRIES = 100
# Coordinates of this size are well inside any support. Zeros would not make a unit vector.
CENTRAL = 0.01


def unconstrained_slices(instance: Instance) -> dict[str, slice]:
    """The engines mislabel the elements of nested arrays, but not the variable they belong to."""
    slices: dict[str, slice] = {}
    for index, label in enumerate(filter(None, instance.batch.model.param_unc_names())):
        name = original(label).partition(".")[0].partition(":")[0]
        slices[name] = slice(slices[name].start if name in slices else index, index + 1)
    return slices


def coordinates(instance: Instance) -> list[tuple[str, tuple[int, ...]]]:
    """An array's last index runs fastest, and inside each element a matrix goes by columns."""
    found = instance.recipe.program.declarations("parameters") if instance.recipe else ()
    declared, labels = {d.name: d for d in found}, []
    for name, span in unconstrained_slices(instance).items():
        own, sizes = declared.get(name), tuple(instance.layout.variables[name].dimensions)
        outer = sizes[: own.array_rank] if own else ()
        inner: tuple[int, ...] = ((span.stop - span.start) // math.prod(outer),)
        inner = sizes[:-3:-1] if own and own.base == "matrix" else inner
        labels += [(name, index) for index in np.ndindex(*outer, *inner)]
    return labels


def unconstrain(instance: Instance, values: Mapping[str, Any]) -> Array:
    layout = instance.layout
    blocks = _blocks(layout, values)
    if lacking := [name for name in layout.parameters if name not in blocks]:
        raise ArgumentError(f"Every parameter needs a value. Missing: {', '.join(lacking)}.")
    counts = {name: len(block) for name, block in blocks.items() if len(block) != 1}
    if len(set(counts.values())) > 1:
        sizes = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ArgumentError(f"The parameters have different numbers of draws: {sizes}.")
    rows = np.empty((next(iter(counts.values()), 1), layout.parameter_count))
    for name, block in blocks.items():
        rows[:, _columns(layout, name)] = block
    return _checked(instance, instance.batch, rows)


def initial_point(instance: Instance, values: Mapping[str, Any], seed: int) -> Array:
    """A start from values of some parameters. Those that rounding has spoilt are mended."""
    layout = instance.layout
    if isinstance(values, Mapping):
        # Stan ignores other variables in inits, and a whole draw is a common thing to pass.
        others = set(layout.variables) - set(layout.parameters)
        values = {
            name: _boxed(layout, name, value)
            for name, value in values.items()
            if name not in others and not str(name).endswith("__")
        }
    blocks = _blocks(layout, values)
    for name, block in blocks.items():
        if len(block) != 1:
            raise ArgumentError(f"A start needs one value of '{name}', but {len(block)} came.")
    if len(blocks) == len(layout.parameters):
        with suppress(ArgumentError):
            return unconstrain(instance, values)[0]
    rng = np.random.default_rng(seed % 2**64)
    # A value is changed only if no choice of the other parameters makes it valid as it is.
    for mend in [False] * INIT_TRIES + [True] * INIT_TRIES:
        point = rng.uniform(-INIT_RADIUS, INIT_RADIUS, instance.batch.dim)
        try:
            return _place(instance, _mended(instance, blocks, point) if mend else blocks, point)
        except ArgumentError as error:
            # A bound may depend on a parameter that was drawn.
            failure = error
    raise failure


def _boxed(layout: Layout, name: str, value: Any) -> Any:
    """R writes a vector of one element as a number."""
    if name in layout.parameters and isinstance(value, Real):
        shape = tuple(layout.variables[name].dimensions)
        return np.full(shape, value) if set(shape) == {1} else value
    return value


def _mended(instance: Instance, blocks: Mapping[str, Array], point: Array) -> dict[str, Array]:
    """Each value, or the nearest that is valid given those before it."""
    layout, slices, result = instance.layout, unconstrained_slices(instance), dict(blocks)
    declared = instance.recipe.program.declarations("parameters") if instance.recipe else ()
    bases, point = {d.name: d.base for d in declared}, point.copy()
    for name in (name for name in layout.parameters if name in blocks):
        batch = instance.parameters_only(_declarations_through(instance, name))
        point[slices.get(name, slice(0))] = CENTRAL
        row = batch.constrain(point[None, : batch.dim], transformed=False)[0]
        columns, base = _columns(layout, name), bases.get(name, "")
        shape = layout.variables[name].dimensions if base in EQUALITIES else -1
        value, inner = (x.reshape(shape, order="F") for x in (blocks[name], row[:, columns].copy()))
        for candidate in chain([value], nearby(value, inner, base)):
            row[0, columns] = candidate.ravel(order="F")
            if np.isfinite(placed := batch.unconstrain(row)[0]).all():
                result[name], point[: batch.dim] = row[:, columns], placed
                break
    return result


def _place(instance: Instance, blocks: Mapping[str, Array], point: Array) -> Array:
    """Put the given values into `point`, in order, since later bounds may depend on them."""
    layout = instance.layout
    names = [name for name in layout.parameters if name in blocks]
    for name in names if instance.recipe and instance.recipe.engine == "embedded" else names[-1:]:
        batch = instance.parameters_only(_declarations_through(instance, name))
        row = batch.constrain(point[None, : batch.dim], transformed=False)[0]
        for given in names[: names.index(name) + 1]:
            row[:, _columns(layout, given)] = blocks[given]
        point[: batch.dim] = _checked(instance, batch, row)[0]
    return point


def _declarations_through(instance: Instance, name: str) -> str | None:
    if instance.recipe is None:
        return None
    declared = instance.recipe.program.declarations("parameters")
    count = [declaration.name for declaration in declared].index(name) + 1
    return " ".join(f"{d.type_text} {d.name};" for d in declared[:count])


def _columns(layout: Layout, name: str) -> slice:
    return slice(layout.variables[name].start_idx, layout.variables[name].end_idx)


def _blocks(layout: Layout, values: Mapping[str, Any]) -> dict[str, Array]:
    """Each parameter's values as (draws, columns), in Stan's order."""
    if not isinstance(values, Mapping):
        raise ArgumentError(f"Values go by name, in a mapping, but a {type(values).__name__} came.")
    blocks = {}
    for name, value in values.items():
        if name in layout.parameters:
            try:
                blocks[name] = _flatten(name, layout.variables[name], value)
            except DataError as error:
                raise ArgumentError(str(error)) from None
        elif name not in dict(layout.empty):
            known = ", ".join(layout.parameters) or "none"
            raise ArgumentError(f"'{name}' is not a parameter. The parameters are: {known}.")
    return blocks


def _flatten(name: str, variable: stanio.Variable, value: Any) -> Array:
    shape = tuple(variable.dimensions)
    if variable.type == stanio.reshape.VariableType.TUPLE:
        return _flatten_tuples(name, variable, value)
    is_complex = variable.type == stanio.reshape.VariableType.COMPLEX
    array = to_array(name, value, complex_pairs=is_complex)
    full = (*shape, 2) if is_complex else shape
    if array.shape == full:
        array = array[None]
    if array.shape[1:] != full or array.ndim == 0:
        raise ArgumentError(
            f"'{name}' needs {describe(full)}, with or without a first axis of draws, "
            f"but {describe(array.shape)} came."
        )
    if not np.isfinite(array).all():
        raise ArgumentError(f"'{name}' must be finite, but it holds NaN or an infinity.")
    if is_complex:
        array = np.moveaxis(array, -1, 1)
    return array.reshape(len(array), variable.end_idx - variable.start_idx, order="F")


def _flatten_tuples(name: str, variable: stanio.Variable, value: Any) -> Array:
    parts, shape = variable.contents, tuple(variable.dimensions)

    def member(item: Any) -> Array:
        if isinstance(item, Mapping):
            item = [item.get(str(k + 1)) for k in range(len(item))]
        if isinstance(item, np.void):
            item = item.item()
        if not isinstance(item, tuple | list) or len(item) != len(parts):
            raise ArgumentError(f"'{name}' needs tuples of {len(parts)} values.")
        blocks = [_flatten(f"{name}.{k + 1}", part, item[k]) for k, part in enumerate(parts)]
        if len({len(block) for block in blocks}) > 1:
            raise ArgumentError(f"The parts of '{name}' have different numbers of draws.")
        return np.hstack(blocks)

    def members(item: Any, sizes: tuple[int, ...]) -> list[Array]:
        if not sizes:
            return [member(item)]
        if not isinstance(item, list | np.ndarray) or len(item) != sizes[0]:
            raise ArgumentError(f"'{name}' needs tuples in {describe(shape)}.")
        # The first index runs fastest.
        rows = [members(row, sizes[1:]) for row in item]
        return [block for column in zip(*rows, strict=True) for block in column]

    if isinstance(value, np.ndarray) and value.ndim == len(shape) + 1:
        return np.vstack([np.hstack(members(draw, shape)) for draw in value])
    return np.hstack(members(value, shape))


def _checked(instance: Instance, batch: Batch, rows: Array) -> Array:
    points = batch.unconstrain(rows)
    bad = np.argwhere(~np.isfinite(points))
    if len(bad) == 0:
        return points
    row, coordinate = bad[0]
    where = f" in draw {row + 1}" if len(rows) > 1 else ""
    try:
        batch.model.param_unconstrain(batch.in_engine_order(rows)[row])
    except RuntimeError as error:
        reason = re.sub(r"^stanli \w+: ", "", str(error).strip())
        raise ArgumentError(
            f"A value{where} is outside its parameter's support: {reason}"
        ) from None
    name = next(n for n, s in unconstrained_slices(instance).items() if coordinate < s.stop)
    raise ArgumentError(
        f"'{name}'{where} is on the edge of its support, which is infinitely far away on Stan's "
        "unconstrained scale. Give a value strictly inside."
    )
