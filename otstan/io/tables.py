"""Draws by Stan name and on the constrained scale, as arrays and tables."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError
from otstan.posterior import Drawn
from otstan.targets.layout import variable_of

if TYPE_CHECKING:
    import pandas as pd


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


def draws_pd(drawn: Drawn, vars: str | list[str] | None = None) -> pd.DataFrame:
    """One row for each draw: `lp__`, then the columns in Stan's order, or those of `vars`."""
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


def summary(drawn: Drawn, vars: str | list[str] | None = None) -> pd.DataFrame:
    """Each column's mean, mcse, sd, q5, q50, q95 and ess. The mcse includes any bias.

    If some means and sds are not to be used, a last column `unstable` marks their rows.
    """
    import pandas as pd

    layout = drawn.layout
    chosen = layout.select(vars)
    values, ess = drawn.sample.values[:, chosen], drawn.sample.effective[chosen]
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A column that failed in every draw has no summary, and NaN says so.
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        q5, q50, q95 = quantile(values, [0.05, 0.5, 0.95], axis=0).reshape(3, -1)
        sd[np.nanmin(values, axis=0) == np.nanmax(values, axis=0)] = 0
        ess = ess * (1 - np.isnan(values).mean(0))
        mcse = np.where(sd == 0, 0, sd / np.sqrt(ess))
    table = {"mean": mean, "mcse": mcse, "sd": sd, "q5": q5, "q50": q50, "q95": q95, "ess": ess}
    frame = pd.DataFrame(table, index=[layout.columns[i] for i in chosen])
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
