"""A user's value, of whatever library, as an array of numbers."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import DataError
from otstan.stan.reader import check_nesting

# The engines take data as JSON text, and this many numbers make about 1 GiB of it.
MAX_ELEMENTS = 50_000_000

_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE)


def element(name: str, index: Any) -> str:
    """`y[2,3]` for the zero-based index (1, 2)."""
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if len(index) else name


def describe(shape: tuple[int | None, ...]) -> str:
    sizes = ", ".join("any" if size is None else str(size) for size in shape)
    return f"shape ({sizes})" if shape else "a single number"


def to_array(name: str, value: Any, *, complex_pairs: bool = False) -> NDArray[np.float64]:
    """A float64 copy. With `complex_pairs`, complex values gain a last axis of two."""
    check_nesting(name, value)
    if (count := _count(value)) > MAX_ELEMENTS:
        raise DataError(
            f"'{name}' has {count:,} elements, more than the limit of {MAX_ELEMENTS:,}."
        )
    try:
        try:
            array = np.asarray(_plain(value))
        except (RuntimeError, TypeError):
            value = _plain(value, deep=True)
            array = np.asarray(value)
    except (ValueError, RuntimeError, TypeError) as error:
        raise DataError(_ragged(name, value) or f"'{name}' is not an array: {error}") from None
    if array.dtype.kind == "c" and complex_pairs:
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind not in "OUS":
        raise DataError(f"'{name}' must hold real numbers, but it holds {array.dtype} values.")
    items = np.asarray(_plain(value), dtype=object)
    if items.ndim and items.size and isinstance(items.flat[0], list | tuple | np.ndarray):
        return to_array(name, items.tolist(), complex_pairs=complex_pairs)
    numbers = [_number(name, index, item) for index, item in np.ndenumerate(items)]
    return np.array(numbers, dtype=np.float64).reshape(items.shape)


def _count(value: Any) -> int:
    """The number of elements, found without copying them."""
    count = 1
    while isinstance(value, list | tuple | range) and len(value):
        count, value = count * len(value), value[0]
    shape = getattr(value, "shape", ())
    return count * math.prod(shape) if isinstance(shape, tuple) else count


def _plain(value: Any, *, deep: bool = False) -> Any:
    """Undo what NumPy would refuse or misread: devices, autograd, sparsity and masks."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().to_dense()
        return (value.double() if value.is_floating_point() else value).numpy(force=True)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.array(None), value.data)
    if hasattr(type(value), "toarray"):
        return value.toarray()
    if deep and isinstance(value, list | tuple):
        return [_plain(item, deep=True) for item in value]
    return value


def _number(name: str, index: tuple[int, ...], item: Any) -> float:
    if isinstance(item, Real | Decimal | np.bool_) or (
        isinstance(item, str) and _NOT_FINITE.fullmatch(item.strip())
    ):
        try:
            return float(item)
        except OverflowError:
            raise DataError(f"'{element(name, index)}' is too large for Stan.") from None
    if item is None or str(item).strip().upper() in ("<NA>", "NA", "N/A", ""):
        came = "a missing value came. Stan has none: drop it, or write NaN in a real variable"
    elif isinstance(item, str):
        came = f"the text {item[:40]!r} came. Only NaN and Inf may be text"
    else:
        came = f"a {type(item).__name__} came"
    raise DataError(f"'{element(name, index)}' must be a number, but {came}.")


def _ragged(name: str, value: Any) -> str:
    """Name the first two rows that differ in length."""
    level: list[tuple[tuple[int, ...], Any]] = [((), value)]
    while level:
        lengths = [_length(item) for _, item in level]
        for (index, _), length in zip(level, lengths, strict=True):
            if length != lengths[0]:
                first, other = (
                    "is a single value" if n is None else f"has length {n}"
                    for n in (lengths[0], length)
                )
                return (
                    f"'{name}' must be rectangular, but {element(name, level[0][0])} {first} "
                    f"and {element(name, index)} {other}."
                )
        if lengths[0] is None:
            break
        level = [((*index, k), part) for index, item in level for k, part in enumerate(item)]
    return ""


def _length(item: Any) -> int | None:
    has_rows = isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0
    return len(item) if has_rows else None
