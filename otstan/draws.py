"""A set of draws, by Stan name and on the constrained scale."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError, warn
from otstan.io.methods import Exports
from otstan.targets.density import Density
from otstan.targets.layout import variable_of
from otstan.trust.diagnosis import Diagnosis
from otstan.trust.sample import Sample

if TYPE_CHECKING:
    import pandas as pd


def _share_row(share: float, ess: float) -> dict[str, float]:
    """The summary of the indicator of one level."""
    sd = (share * (1 - share)) ** 0.5
    return {"mean": share, "mcse": sd / ess**0.5 if ess else np.inf, "sd": sd, "ess": ess}


class Draws(Exports):
    """Draws of the parameters, transformed parameters and generated quantities."""

    def __init__(self, density: Density, sample: Sample, evaluations: int) -> None:
        self._density = density
        self._sample = sample
        self._lp = None if sample.log_density is None else sample.log_density.cpu().numpy()
        self.evaluations = evaluations
        """The calls to the log density or its gradient that making these draws took."""

    def __len__(self) -> int:
        return len(self._sample.values)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The columns of `draws_pd`."""
        return ("lp__", *self._density.layout.columns)

    def diagnose(self) -> Diagnosis:
        """Whether to trust the draws, and why."""
        return self._sample.diagnosis

    def stan_variable(self, var: str) -> NDArray[Any]:
        """One variable, shaped (draws, *shape). Integers stay integers unless some are NaN."""
        layout = self._density.layout
        values = layout.extract(self._sample.values, var)
        whole = var in layout.integers and values.dtype == float and np.isfinite(values).all()
        return values.astype(np.int64) if whole else values

    def stan_variables(self) -> dict[str, NDArray[Any]]:
        """Every variable, by name."""
        layout = self._density.layout
        return {name: self.stan_variable(name) for name in [*layout.variables, *dict(layout.empty)]}

    def draws_pd(self, vars: str | list[str] | None = None) -> pd.DataFrame:
        """One row for each draw: `lp__`, then the columns in Stan's order, or those of `vars`."""
        import pandas as pd

        layout = self._density.layout
        names = None if vars is None else [vars] if isinstance(vars, str) else list(vars)
        chosen = layout.select(None if names is None else [n for n in names if n != "lp__"])
        values = self._sample.values[:, chosen]
        frame = pd.DataFrame(values, columns=[layout.columns[i] for i in chosen])
        whole = {
            name: np.int64
            for name, finite in zip(frame.columns, map(np.all, np.isfinite(values).T), strict=True)
            if finite and variable_of(name) in layout.integers
        }
        frame = frame.astype(whole) if whole else frame
        if names is None or "lp__" in names:
            frame = pd.concat([pd.Series(self._log_density(), name="lp__"), frame], axis=1)
        return frame

    def summary(self, vars: str | list[str] | None = None) -> pd.DataFrame:
        """Each column's mean, mcse, sd, q5, q50, q95 and ess. The mcse includes any bias."""
        import pandas as pd

        layout = self._density.layout
        chosen = layout.select(vars)
        values, ess = self._sample.values[:, chosen], self._sample.effective[chosen]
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
            for name, shares in self._levels().items()
            if name in frame.index
            for level, share in shares.items()
        }
        if rows:
            frame = pd.concat([frame, pd.DataFrame.from_dict(rows, orient="index")])
        return frame.rename_axis("name")

    def probabilities(self, var: str) -> pd.DataFrame:
        """Of a discrete parameter: one row for each element, one column for each level."""
        import pandas as pd

        layout, levels = self._density.layout, self._levels()
        names = [layout.columns[i] for i in layout.select(var)]
        if not all(name in levels for name in names):
            raise ArgumentError(f"'{var}' was not fitted through discrete= or labels=.")
        table = pd.DataFrame.from_dict({name: levels[name] for name in names}, orient="index")
        return table.rename_axis(index="name", columns="level")

    def _levels(self) -> dict[str, dict[int, float]]:
        return self._density.level_table(self._sample.values)

    def _log_density(self) -> NDArray[np.float64]:
        """`lp__`. The map's own draws need no density, so it is evaluated when first asked for."""
        if self._lp is None:
            self._lp = self._density(self._sample.points).cpu().numpy()
        return self._lp

    def _warn(self) -> None:
        diagnosis, layout = self._sample.diagnosis, self._density.layout
        if diagnosis.verdict == "unreliable":
            warn(" ".join(["The draws are unreliable.", *diagnosis.reasons, *diagnosis.advice]))
        generated = self._sample.values[:, layout.generated_start :]
        failed = int(np.isnan(generated).all(1).sum()) if generated.size else 0
        if failed:
            cause = getattr(self._density, "generated_failure", "")
            if not cause and diagnosis.verdict == "unreliable":
                cause = "They are run only at draws that are shown to be near the posterior's mass."
            warn(
                f"The generated quantities failed in {failed:,} of {len(self):,} draws, which are "
                f"kept with NaN in those columns. {cause}".strip()
            )
