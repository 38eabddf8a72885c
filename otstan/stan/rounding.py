"""Valid values near one that rounding has put on the edge of its support, or just outside."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from otstan.stan.rows import Array

# How far a value is moved inward, in turn, as a share of its size or of 1. The last undoes two
# decimals of rounding in a nearly singular matrix.
INWARD = (0.0, 1e-4, 1e-3, 1e-2, 2e-2)
# Rounding to one decimal moves a value this far. One that needs more was a mistake.
LARGEST_CHANGE = 0.05


def _summing_to_one(axis: int) -> Callable[[Array], Array]:
    return lambda x: x / x.sum(axis, keepdims=True)


def _unit_rows(x: Array) -> Array:
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def _centered(x: Array, axis: int = -1) -> Array:
    return x - x.mean(axis, keepdims=True)


def _symmetric(x: Array) -> Array:
    return (x + x.swapaxes(-1, -2)) / 2


def _correlations(x: Array) -> Array:
    scales = np.sqrt(np.diagonal(x, axis1=-2, axis2=-1))
    return _symmetric(x / scales[..., None] / scales[..., None, :])


# The equalities of Stan's types, each restored along the last axes of an array.
EQUALITIES: dict[str, Callable[[Array], Array]] = {
    "simplex": _summing_to_one(-1),
    "row_stochastic_matrix": _summing_to_one(-1),
    "column_stochastic_matrix": _summing_to_one(-2),
    "unit_vector": _unit_rows,
    "sum_to_zero_vector": _centered,
    "sum_to_zero_matrix": lambda x: _centered(_centered(x), -2),
    "cov_matrix": _symmetric,
    "corr_matrix": _correlations,
    "cholesky_factor_cov": np.tril,
    "cholesky_factor_corr": lambda x: _unit_rows(np.tril(x)),
}


def nearby(value: Array, inner: Array, base: str) -> Iterator[Array]:
    """Candidates for a value of the type `base`, nearest first. `inner` is well inside its support.

    Stan's inequalities describe convex sets, so a step toward `inner` mends any of them, whatever
    the bounds are.
    """
    gaps = abs(inner - value)
    with np.errstate(all="ignore"):
        reach = np.nan_to_num(gaps / np.maximum(abs(value), np.minimum(gaps, 1))).max()
    for share in INWARD:
        moved = value + min(1, share / reach) * (inner - value) if reach else value
        with np.errstate(all="ignore"):
            moved = EQUALITIES.get(base, np.asarray)(moved)
        if abs(moved - value).max() <= LARGEST_CHANGE * max(1, abs(value).max()):
            yield moved
