"""Arguments of a given type in a given domain, from a seed."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, softmax

# The lowest and highest real, and the lowest and highest integer.
RANGES = {
    "x": (-3.0, 3.0, -3, 3),
    "pos": (0.2, 3.0, 1, 3),
    "large": (4.0, 7.0, 5, 9),
    "negative": (-3.0, -0.1, -3, -1),
    "slightly_negative": (-0.35, -0.01, 0, 0),
    "unit": (0.01, 0.99, 0, 1),
    "small": (0.02, 0.2, 0, 0),
    "middle": (0.3, 0.7, 0, 0),
    "bit": (0.01, 0.99, 0, 1),
    "count": (0.2, 3.0, 0, 4),
    "index": (1.0, 3.0, 1, 3),
}


def _spd(z: Any) -> Any:
    if z.ndim == 1:
        return 0.5 + z**2
    return z @ z.swapaxes(-1, -2) / 2 + np.eye(z.shape[-1])


def _correlation(z: Any) -> Any:
    scales = np.sqrt(np.diagonal(_spd(z), axis1=-2, axis2=-1))
    return _spd(z) / (scales[..., None] * scales[..., None, :])


def _centred(z: Any) -> Any:
    z = z - z.mean(-1, keepdims=True)
    return z - z.mean(-2, keepdims=True) if z.ndim > 1 else z


def _between(low: float, high: float) -> Callable[[Any], Any]:
    return lambda z: low + (high - low) * expit(z)


# Each takes standard normal numbers to its domain, smoothly.
DOMAINS: dict[str, Callable[[Any], Any]] = {
    **{name: _between(*ends[:2]) for name, ends in RANGES.items()},
    "simplex": lambda z: softmax(z, axis=-1),
    "stochastic": lambda z: softmax(z, axis=-1),
    "stochastic_columns": lambda z: softmax(z, axis=-2),
    "ordered": lambda z: expit(z).cumsum(-1),
    "centred": _centred,
    "direction": lambda z: z / np.linalg.norm(z, axis=-1, keepdims=True),
    "sparse": lambda z: z * (np.arange(z.size).reshape(z.shape) % 7 < 3),
    "spd": _spd,
    "cholesky": lambda z: np.linalg.cholesky(_spd(z)),
    "correlation": _correlation,
    "correlation_factor": lambda z: np.linalg.cholesky(_correlation(z)),
}
SQUARE = ("stochastic", "stochastic_columns", "spd", "cholesky", "correlation")
# The spread of the normal numbers at each point: a usual one, and one nearer the domain's ends.
SPREADS = (0.7, 2.0)
STEP = 1e-5


@dataclass(frozen=True)
class Argument:
    type: str
    """With its sizes, as in a declaration."""
    points: tuple[Any, ...]
    """Its value at each spread."""
    direction: Any
    """A tangent to its domain at each point, or None if it is always data."""


def _shape(kind: str, domain: str, sizes: list[int]) -> tuple[list[int], list[int]]:
    """The sizes of the array, and of its elements."""
    depth = len(re.findall(r"[\[,]", kind))
    base = kind.split()[-1]
    if sizes:
        rows, columns, length = sizes[0], sizes[-1], sizes[-1]
    else:
        rows, columns, length = 3, 3 if domain.startswith(SQUARE) else 2, 3
    own = {
        "vector": [length if depth else rows],
        "row_vector": [length],
        "matrix": [rows, columns],
    }.get(base, [])
    # One set of cut points for each of four observations.
    return [4 if domain == "ordered" else rows, columns][:depth], own


def argument(kind: str, spec: str, rng: np.random.Generator) -> Argument:
    fixed, base = spec.startswith("!") or kind.endswith("int"), kind.split()[-1]
    domain, _, written = spec.lstrip("!").partition(":")
    if domain not in DOMAINS:
        value = np.array(ast.literal_eval(domain), dtype=int)
        outer = f"array[{len(value)}] " if value.ndim else ""
        return Argument(outer + base, (value,) * len(SPREADS), None)
    outer_sizes, own = _shape(kind, domain, [int(n) for n in written.split(",") if n])
    shape = (*outer_sizes, *own)
    declared = (f"array{outer_sizes} " if outer_sizes else "") + base + (str(own) if own else "")
    if base == "int":
        low, high = RANGES[domain][2:]
        return Argument(declared, (rng.integers(low, high + 1, shape),) * len(SPREADS), None)
    place, way = DOMAINS[domain], rng.standard_normal(shape)
    normals = [spread * rng.standard_normal(shape) for spread in SPREADS[: 1 if fixed else None]]
    points = tuple(np.asarray(place(np.asarray(z))) for z in normals)
    if fixed:
        return Argument(declared, points * len(SPREADS), None)
    tangents = [(place(z + STEP * way) - place(z - STEP * way)) / (2 * STEP) for z in normals]
    return Argument(declared, points, tangents)


def literal(kind: str, items: Any) -> str:
    """A Stan expression of this type, from an array of its elements' texts."""
    if np.ndim(items) == 0:
        return str(items)
    base = kind.split("] ")[-1].partition("[")[0]
    own = {"vector": 1, "row_vector": 1, "matrix": 2}.get(base, 0)
    inner = ", ".join(literal(kind, item) for item in items)
    if np.ndim(items) > own:
        return f"{{{inner}}}" if len(items) else "rep_array(0, 0)"
    return f"[{inner}]" + "'" * (base == "vector")
