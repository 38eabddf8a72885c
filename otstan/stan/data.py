"""The one check of data against a program's declarations, made before any engine sees them."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError, DataError
from otstan.stan.arrays import describe, element, to_array
from otstan.stan.expressions import Scope, to_json
from otstan.stan.program import Program
from otstan.stan.reader import read_with_texts
from otstan.stan.syntax import Declaration

_INT = np.iinfo(np.int32)
# Letters of true, false, null, NaN and Infinity, and quotes: text that an engine may misread.
_NOT_PLAIN = 'tfnNI"'


@dataclass(frozen=True)
class Data:
    """Checked values of the declared variables: numbers, read-only arrays and tuples."""

    values: dict[str, Any]
    texts: dict[str, str]
    """Each value as JSON that every engine reads."""

    def json(self) -> str:
        return "{" + ",".join(f'"{name}":{text}' for name, text in self.texts.items()) + "}"

    def changed(self, program: Program, overrides: Mapping[str, Any]) -> Data:
        for name in overrides:
            if name not in self.values:
                known = ", ".join(self.values) or "none"
                raise ArgumentError(f"The program declares no data '{name}'. It has: {known}.")
        texts = {name: text for name, text in self.texts.items() if name not in overrides}
        return _check_all(program, {**self.values, **overrides}, texts, checked=self.values)


def check_data(program: Program, source: Any) -> Data:
    """Read `source` and check names, types, shapes and bounds. Unused variables are dropped."""
    return _check_all(program, *read_with_texts(source), checked={})


def _check_all(
    program: Program, given: Mapping[str, Any], texts: Mapping[str, str], checked: Mapping[str, Any]
) -> Data:
    data = Data({}, {})
    scope = Scope(program, data.values)
    for declaration in program.declarations("data"):
        name = declaration.name
        # Stan lets a variable with no elements be left out.
        if name not in given and 0 not in scope.shape(declaration):
            raise _missing(program, declaration, given)
        raw = given.get(name, [])
        value = _check(declaration, name, raw, scope)
        text = texts.get(name)
        unchanged = name in checked and isinstance(value, np.ndarray) and value.size > 1
        if text is None or not (unchanged or _is_plain(text, value, declaration)):
            text = to_json(value)
        data.values[name], data.texts[name] = value, text
    return data


def _is_plain(text: str, value: Any, declaration: Declaration) -> bool:
    """Whether the file's own text for an array can go to an engine as it is."""
    if not isinstance(value, np.ndarray) or value.size <= 1:
        return False
    marks = _NOT_PLAIN + (".eE" if declaration.base == "int" else "")
    return not any(mark in text for mark in marks) and bool(np.abs(value).max() < _INT.max)


def _missing(program: Program, declaration: Declaration, given: Mapping[str, Any]) -> DataError:
    name = declaration.name
    message = f"The data lack '{name}', which the program declares as {declaration.type_text}."
    if not given:
        return DataError(f"{message} No data were given.")
    declared = {other.name for other in program.declarations("data")}
    spare = {str(key).strip().lower(): key for key in given if key not in declared}
    close = difflib.get_close_matches(name.lower(), list(spare), n=1)
    if close:
        return DataError(f"{message} They have {spare[close[0]]!r}, which it does not use.")
    names = re.sub(r"^(.{200}).+", r"\1...", ", ".join(map(str, given)))
    return DataError(f"{message} They have: {names}.")


def _check(declaration: Declaration, name: str, value: Any, scope: Scope) -> Any:
    shape = scope.shape(declaration)
    for size, written in zip(shape, declaration.sizes, strict=True):
        if size is not None and size < 0:
            raise DataError(f"'{name}' has the size {written}, which is negative: {size}.")
    if declaration.base == "tuple":
        return _check_tuples(declaration, name, value, scope)
    is_complex = declaration.base.startswith("complex")
    array = to_array(name, value, complex_pairs=is_complex)
    array = _shaped(declaration, name, array, (*shape, 2) if is_complex else shape)
    if declaration.base == "int":
        whole = np.isfinite(array) & (array == np.rint(array))
        _require(name, array, whole, "an integer")
        fits = (array >= _INT.min) & (array <= _INT.max)
        _require(name, array, fits, f"a Stan integer, from {_INT.min} to {_INT.max}")
    for words, expression, holds in (
        ("at least", declaration.lower, np.greater_equal),
        ("at most", declaration.upper, np.less_equal),
    ):
        # A bound that cannot be evaluated here is left to the engine, which checks it too.
        bound = None if expression is None else scope.value(expression)
        if bound is not None and np.shape(bound) in ((), array.shape):
            limit = expression if np.ndim(bound) else _number(bound)
            source = "" if limit == expression else f" ({expression})"
            _require(name, array, holds(array, bound), f"{words} {limit}{source}")
    result = array.astype(np.int64) if declaration.base == "int" else array
    result.flags.writeable = False
    return result if result.ndim else result.item()


def _shaped(
    declaration: Declaration, name: str, array: NDArray[np.float64], shape: tuple[int | None, ...]
) -> NDArray[np.float64]:
    agrees = all(want in (None, have) for want, have in zip(shape, array.shape, strict=False))
    if agrees and array.ndim == len(shape):
        return array
    # JSON cannot show the axes after an empty one, and R does not tell x from [x].
    empty = array.size == 0 and array.ndim < len(shape) and (agrees or array.ndim == 1)
    if (empty and (0 in shape or None in shape)) or {array.shape, shape} == {(), (1,)}:
        return array.reshape([size or 0 for size in shape])
    hint = " It may be transposed." if array.ndim > 1 and array.shape[::-1] == shape else ""
    raise DataError(
        f"'{name}' is declared as {declaration.type_text}, so it needs {describe(shape)}, "
        f"but {describe(array.shape)} came.{hint}"
    )


def _number(value: float) -> str:
    return json.dumps(float(value)).removesuffix(".0")


def _require(name: str, array: NDArray[np.float64], holds: Any, expected: str) -> None:
    if not np.all(holds):
        index = np.unravel_index(np.argmin(holds), array.shape)
        raise DataError(
            f"'{element(name, index)}' must be {expected}, but {_number(array[index])} came."
        )


def _check_tuples(declaration: Declaration, name: str, value: Any, scope: Scope) -> Any:
    if declaration.sizes:
        size = scope.shape(declaration)[0]
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(items, list | tuple) or size not in (None, len(items)):
            came = len(items) if isinstance(items, list | tuple) else f"a {type(items).__name__}"
            raise DataError(f"'{name}' must be a list of {size} items, but {came} came.")
        inner = replace(declaration, sizes=declaration.sizes[1:])
        return [_check(inner, f"{name}[{k}]", item, scope) for k, item in enumerate(items, 1)]
    keys = [str(k + 1) for k in range(len(declaration.parts))]
    if isinstance(value, Mapping) and set(value) == set(keys):
        value = [value[key] for key in keys]
    if not isinstance(value, list | tuple) or len(value) != len(keys):
        raise DataError(
            f"'{name}' is declared as {declaration.type_text}, so it needs a tuple of {len(keys)} "
            f"values, or an object with the keys {', '.join(keys)}, but {value!r:.60} came."
        )
    parts = zip(declaration.parts, keys, value, strict=True)
    return tuple(_check(part, f"{name}.{key}", item, scope) for part, key, item in parts)
