"""Draws as labelled arrays, for xarray and ArviZ. Nothing here needs torch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError, OtstanError
from otstan.targets.layout import Layout

Arrays = dict[str, NDArray[Any]]
Names = str | Iterable[str] | Mapping[str, str] | None


def by_chain(
    layout: Layout, values: NDArray[np.float64], chains: int, names: Iterable[str]
) -> Arrays:
    """Variables shaped (chains, draws, *shape). A tuple gives its parts: `pair.1`, `pair.2`."""
    arrays = {}
    for name in names:
        if not layout.select(name):
            continue
        if name not in layout.variables:
            raise ArgumentError(f"Name a whole variable, not the element '{name}'.")
        array = layout.variables[name].extract_reshape(values, object=False)
        if name in layout.integers and array.dtype == float and np.isfinite(array).all():
            array = array.astype(np.int64)
        for label, part in _parts(name, array):
            arrays[label] = np.array(part).reshape(chains, -1, *part.shape[1:])
    return arrays


def _parts(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield from _parts(f"{name}.{field}", array[field])


def dataset(arrays: Arrays, chains: int, length: int, attrs: Mapping[str, Any]) -> Any:
    """An `xarray.Dataset` with the dimensions and coordinates that cmdstanpy gives."""
    xarray = optional("xarray", "draws_xr")
    variables = {
        name: (["chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2))], array)
        for name, array in arrays.items()
    }
    coords = {"chain": np.arange(1, chains + 1), "draw": np.arange(length)}
    return xarray.Dataset(variables, coords, dict(attrs))


def draw_groups(
    layout: Layout, values: NDArray[np.float64], chains: int, roles: Mapping[str, Names]
) -> dict[str, Arrays]:
    """ArviZ's groups. A variable is in `posterior` unless `roles` names it for another."""
    groups: dict[str, Arrays] = {}
    moved: set[str] = set()
    for role, names in roles.items():
        labels = names if isinstance(names, Mapping) else {name: name for name in _listed(names)}
        groups[role] = {
            label + part.removeprefix(name): array
            for label, name in labels.items()
            for part, array in by_chain(layout, values, chains, [name]).items()
        }
        moved.update(labels.values())
    rest = (name for name in layout.variables if name not in moved)
    return {"posterior": by_chain(layout, values, chains, rest), **groups}


def data_group(role: str, chosen: Any, data: Mapping[str, Any]) -> Arrays:
    """Arrays that the user gives, or the variables of the program's data that they name."""
    if isinstance(chosen, Mapping):
        return {name: np.atleast_1d(value) for name, value in chosen.items()}
    for name in _listed(chosen):
        if name not in data:
            known = ", ".join(data) or "none"
            raise ArgumentError(f"{role} names '{name}', but the program's data are: {known}.")
    return {name: np.array(data[name], ndmin=1) for name in _listed(chosen)}


def inference_data(
    groups: Mapping[str, Arrays],
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Any] | None,
    attrs: Mapping[str, Any],
) -> Any:
    """An `InferenceData` from ArviZ 0.x, and a `DataTree` from 1.x."""
    arviz = optional("arviz", "to_arviz")
    groups = {name: arrays for name, arrays in groups.items() if arrays}
    labels = {
        "coords": dict(coords or {}),
        "dims": {name: _listed(axes) for name, axes in (dims or {}).items()},
    }
    # ArviZ 1.x labels the predictions by these alone.
    labels |= {f"pred_{name}": value for name, value in labels.items()}
    try:
        if arviz.__version__.startswith("0."):
            result = arviz.from_dict(**groups, **labels)
        else:
            result = arviz.from_dict(groups, **labels)
    except ValueError as error:
        raise ArgumentError(f"coords and dims do not fit the variables' shapes: {error}") from None
    for name in groups:
        result[name].attrs.update(attrs)
    return result


def _listed(names: str | Iterable[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def optional(package: str, method: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise OtstanError(
            f"{method}() needs {package} ({error}). Install it with `pip install {package}`."
        ) from None
