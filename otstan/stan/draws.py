"""Unconstrained points from Stan CSV files and finished cmdstanpy fits."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from otstan.errors import ArgumentError
from otstan.stan.engines import Instance
from otstan.stan.parameters import unconstrained_slices
from otstan.stan.rows import Array
from otstan.stan.syntax import SIMPLEXES, Declaration

# Six figures leave a relative error of 5e-6 in each value; more than this is not rounding.
ROUNDING = 1e-3
# Rounding can spoil a few draws, such as nearly singular matrices; most means another program.
LEAST_USABLE_SHARE = 0.5


def read_csv(path: Any, wanted: list[str]) -> tuple[Array, int]:
    """The wanted columns of a Stan CSV file, and how many of the first rows are not draws."""
    try:
        lines = Path(path).expanduser().read_text("utf-8-sig", "replace").splitlines()
    except OSError as error:
        raise ArgumentError(f"Cannot read the Stan CSV file '{path}': {error.strerror}.") from None
    rows = [line for line in lines if line.strip() and not line.startswith("#")]
    if len(rows) < 2:
        raise ArgumentError(f"'{path}' holds no draws.")
    # pandas writes the header `B.1.2` as "B[1,2]".
    header = re.sub(r"\[([\d,]+)\]", lambda m: "." + m[1].replace(",", "."), rows[0])
    index = {name.strip('" '): column for column, name in enumerate(header.split(","))}
    variables = {name.partition(".")[0] for name in wanted}
    extra = {name for name in index if name.partition(".")[0] in variables} - set(wanted)
    if lacking := [name for name in wanted if name not in index] or extra:
        fault = f"the extra column '{min(extra)}'" if extra else f"no column '{min(lacking)}'"
        raise ArgumentError(f"'{path}' has {fault}, so its draws are not of this program and data.")
    for number, row in enumerate(rows[1:], 1):
        if row.count(",") != header.count(","):
            raise ArgumentError(f"Draw {number} of '{path}' is cut off, or has extra values.")
    try:
        table = np.loadtxt(rows[1:], delimiter=",", usecols=[index[n] for n in wanted], ndmin=2)
    except ValueError as error:
        raise ArgumentError(f"'{path}' is not a Stan CSV file: {error}") from None
    return table, _preamble(lines, len(table))


def _preamble(lines: list[str], count: int) -> int:
    """Saved warm-up, ADVI's mean and an optimiser's path come before the rows that count."""
    settings: dict[str, str] = {}
    for line in lines:
        if match := re.match(r"#\s*(\w+)\s*=\s*(\w+)", line):
            settings.setdefault(match[1], match[2])
    method = settings.get("method")
    if method == "optimize":
        return count - 1
    if method == "variational":
        return min(1, count - 1)
    if settings.get("save_warmup", "").lower() in ("1", "true"):
        return -(-int(settings.get("num_warmup", 0)) // int(settings.get("thin", 1)))
    return 0


def files_of(fit: Any, kind: str) -> Any:
    """A fit's "csv" or "stdout" files, one for each chain; None if it is not a cmdstanpy fit."""
    # Before cmdstanpy 2 they belong to a run set, which only some kinds of fit make public.
    run = getattr(fit, "runset", None) or getattr(fit, "_runset", fit)
    single = getattr(run, f"{kind}_file", None)
    return [single] if single else getattr(run, f"{kind}_files", None)


def read_points(instance: Instance, source: Any) -> Array:
    paths = files_of(source, "csv") or source
    if isinstance(paths, str | os.PathLike):
        paths = sorted(Path(paths).glob("*.csv")) or [paths]
    if not (
        isinstance(paths, list | tuple)
        and paths
        and all(isinstance(path, str | os.PathLike) for path in paths)
    ):
        raise ArgumentError(
            f"Draws must come from a cmdstanpy fit or Stan CSV files, but {source!r:.60} came."
        )
    layout = instance.layout
    wanted = list(layout.headers[: layout.parameter_count])
    tables = (read_csv(path, wanted) for path in paths)
    rows = np.vstack([table[skipped:] for table, skipped in tables])
    points = to_points(instance, rows, seed=0)
    usable = np.isfinite(points).all(axis=1)
    if not usable.any() or usable.mean() < LEAST_USABLE_SHARE:
        raise ArgumentError(
            f"Only {usable.sum()} of the {len(rows)} draws in '{paths[0]}' come after warm-up and "
            "meet this program's constraints."
        )
    return points[usable]


def to_points(instance: Instance, rows: Array, seed: int) -> Array:
    """Unconstrain rounded parameter values. A row that cannot be repaired is not finite."""
    layout, rows = instance.layout, rows.copy()
    declared = instance.recipe.program.declarations("parameters") if instance.recipe else ()
    declared = tuple(d for d in declared if d.name in layout.variables and d.base != "tuple")
    for declaration in declared:
        variable = layout.variables[declaration.name]
        columns = slice(variable.start_idx, variable.end_idx)
        values = rows[:, columns].reshape(len(rows), *variable.dimensions, order="F")
        with np.errstate(all="ignore"):
            repaired = _repair(declaration, values)
            slack = ROUNDING * np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
            values = np.where(np.abs(repaired - values) <= slack, repaired, values)
        rows[:, columns] = values.reshape(len(rows), columns.stop - columns.start, order="F")
    points = instance.batch.unconstrain(rows)
    # A value that was rounded onto its bound lies beyond every other draw of that coordinate.
    for column in np.flatnonzero(np.isinf(points).any(axis=0)):
        finite = points[np.isfinite(points[:, column]), column]
        if len(finite):
            points[:, column] = points[:, column].clip(finite.min(), finite.max())
    slices, rng = unconstrained_slices(instance), np.random.default_rng(seed)
    for declaration in (d for d in declared if d.base == "unit_vector"):
        # Stan drops the length of a unit vector's coordinates, which is independent and chi.
        where, size = slices[declaration.name], layout.variables[declaration.name].dimensions[-1]
        squares = rng.chisquare(size, (len(points), (where.stop - where.start) // size))
        points[:, where] *= np.sqrt(squares).repeat(size, axis=1)
    return points


def _repair(declaration: Declaration, values: Array) -> Array:
    """The nearby value that meets the type's equalities, which Stan checks to 1e-8."""
    base = declaration.base
    if base in SIMPLEXES:
        values = np.maximum(values, np.finfo(float).tiny)
        return values / values.sum(-2 if base.startswith("column") else -1, keepdims=True)
    if base in ("unit_vector", "cholesky_factor_corr"):
        return values / np.linalg.norm(values, axis=-1, keepdims=True)
    if base in ("sum_to_zero_vector", "sum_to_zero_matrix"):
        values = values - values.mean(-1, keepdims=True)
        return values - values.mean(-2, keepdims=True) if base.endswith("matrix") else values
    if base in ("cov_matrix", "corr_matrix"):
        return (values + values.swapaxes(-1, -2)) / 2
    if base in ("ordered", "positive_ordered"):
        values = values.copy()
        for k in range(1, values.shape[-1]):
            previous = values[..., k - 1]
            # Neighbours that were rounded together are about a unit in the seventh figure apart.
            apart = previous + 1e-6 * np.abs(previous)
            values[..., k] = np.where(values[..., k] == previous, apart, values[..., k])
    return values
