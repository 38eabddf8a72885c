"""Draws by Stan name and on the constrained scale, as arrays and tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError
from otstan.posterior import Drawn
from otstan.targets.layout import variable_of

if TYPE_CHECKING:
    import pandas as pd

PERCENTILES = (5, 50, 95)
# A summary copies this many values at a time, which bounds its memory.
BLOCK_VALUES = 2**18


def stan_variable(drawn: Drawn, var: str) -> NDArray[Any]:
    """One variable, shaped (draws, *shape). Integers stay integers unless some are NaN."""
    layout = drawn.layout
    values = layout.extract(drawn.sample.values, var)
    whole = var in layout.integers and values.dtype == float and np.isfinite(values).all()
    return values.astype(np.int64) if whole else values


def stan_variables(drawn: Drawn) -> dict[str, NDArray[Any]]:
    """Every variable, by name."""
    layout = drawn.layout
    return {name: stan_variable(drawn, name) for name in [*layout.variables, *dict(layout.empty)]}


def draws_pd(
    drawn: Drawn,
    vars: str | list[str] | None = None,
    *,
    inc_warmup: bool = False,
    inc_sample: bool = False,
) -> pd.DataFrame:
    """One row for each draw: `lp__`, then the columns in Stan's order, or those of `vars`.

    cmdstanpy's two flags change nothing: there is no warm-up, and the parameters are always there.
    """
    import pandas as pd

    layout = drawn.layout
    names = None if vars is None else [vars] if isinstance(vars, str) else list(vars)
    chosen = layout.select(None if names is None else [n for n in names if n != "lp__"])
    values = drawn.sample.values[:, chosen]
    frame = pd.DataFrame(values, columns=[layout.columns[i] for i in chosen])
    whole = {
        name: np.int64
        for name, finite in zip(frame.columns, map(np.all, np.isfinite(values).T), strict=True)
        if finite and variable_of(name) in layout.integers
    }
    frame = frame.astype(whole) if whole else frame
    if names is None or "lp__" in names:
        frame = pd.concat([pd.Series(drawn.lp, name="lp__"), frame], axis=1)
    return frame


def summary(
    drawn: Drawn, vars: str | list[str] | None = None, *, percentiles: Iterable[float] = PERCENTILES
) -> pd.DataFrame:
    """Each column's mean, mcse, sd, percentiles (q5, q50, q95) and ess. The mcse includes any bias.

    If some means and sds are not to be used, a last column `unstable` marks their rows.
    """
    import pandas as pd

    layout, levels = drawn.layout, _checked_percentiles(percentiles)
    chosen, width = layout.select(vars), max(1, BLOCK_VALUES // len(drawn))
    names = ["mean", "mcse", "sd", *(f"q{level:.12g}" for level in levels), "ess"]
    table = np.empty((len(chosen), len(names)))
    for start in range(0, len(chosen), width):
        block = chosen[start : start + width]
        values, ess = drawn.sample.values[:, block], drawn.sample.effective[block]
        table[start : start + width] = _statistics(values, ess, levels)
    frame = pd.DataFrame(table, index=[layout.columns[i] for i in chosen], columns=names)
    rows = {
        f"{name}={level}": _share_row(share, frame.ess[name])
        for name, shares in drawn.density.level_table(drawn.sample.values).items()
        if name in frame.index
        for level, share in shares.items()
    }
    if rows:
        frame = pd.concat([frame, pd.DataFrame.from_dict(rows, orient="index")])
    if (unstable := frame.index.isin(drawn.diagnosis.unstable)).any():
        frame["unstable"] = unstable
    return frame.rename_axis("name")


def _checked_percentiles(percentiles: Any) -> list[float]:
    given = list(percentiles) if isinstance(percentiles, Iterable) else [percentiles]
    for level in given:
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 <= float(level) <= 100:
            raise ArgumentError(
                f"percentiles must be numbers from 0 to 100, such as (2.5, 97.5), but are "
                f"{percentiles!r:.60}."
            )
    return list(dict.fromkeys(map(float, given)))


def _statistics(
    values: NDArray[np.float64], ess: NDArray[np.float64], levels: list[float]
) -> NDArray[np.float64]:
    """One row of `summary` for each column of `values`."""
    percentile = np.nanpercentile if np.isnan(values).any() else np.percentile
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A column that failed in every draw has no summary, and NaN says so.
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        quantiles = percentile(values, levels, axis=0) if levels else values[:0]
        sd[np.nanmin(values, axis=0) == np.nanmax(values, axis=0)] = 0
        ess = ess * (1 - np.isnan(values).mean(0))
        mcse = np.where(sd == 0, 0, sd / np.sqrt(ess))
    return np.column_stack([mean, mcse, sd, *quantiles, ess])


def probabilities(drawn: Drawn, var: str) -> pd.DataFrame:
    """Of a discrete parameter: one row for each element, one column for each level."""
    import pandas as pd

    layout, levels = drawn.layout, drawn.density.level_table(drawn.sample.values)
    names = [layout.columns[i] for i in layout.select(var)]
    if not all(name in levels for name in names):
        raise ArgumentError(f"'{var}' was not fitted through discrete= or labels=.")
    table = pd.DataFrame.from_dict({name: levels[name] for name in names}, orient="index")
    return table.rename_axis(index="name", columns="level")


def _share_row(share: float, ess: float) -> dict[str, float]:
    """The summary of the indicator of one level."""
    sd = (share * (1 - share)) ** 0.5
    return {"mean": share, "mcse": sd / ess**0.5 if ess else np.inf, "sd": sd, "ess": ess}
