"""Leave-one-out cross-validation: PSIS where it holds, and a map for each point where it fails."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from otstan.checks.diagnosis import REPORT_WIDTH, listed
from otstan.correction.weights import PARETO_LIMIT
from otstan.errors import ArgumentError, warn
from otstan.job import PROGRESS_DELAY
from otstan.options import Options, checked_seed, whole_number
from otstan.posterior import Posterior, stream
from otstan.predictive.adaptation import LARGEST_ERROR
from otstan.predictive.mending import mend, unreliable
from otstan.predictive.omitted import Known
from otstan.predictive.psis import Smoothed, smoothed

# Beyond this k the weights have no variance, and the error of PSIS is more than it seems.
NO_VARIANCE = 0.5
# In nats. Even five times this would be no more than the error that mending may leave.
NEGLIGIBLE_ERROR = 0.01
# With fewer draws there is too little of a tail to fit.
FEWEST_DRAWS = 100
# Keeps these random numbers apart from those of `sample` at the same seed.
STREAM = 2**31 + 1
METHODS = {
    "psis": "by Pareto smoothed importance sampling of the fit's draws",
    "adapted": "by adapting the fit's map to the posterior without the observation",
    "refit": "by fitting again without the observation",
    "failed": "could not be mended, and keep values that are likely to be too high",
}


@dataclass(frozen=True, eq=False, repr=False)
class Loo:
    """How well a model predicts each observation from all the others. Printing gives a report."""

    pointwise: pd.DataFrame
    """For each observation: `elpd`, its `mcse`, `p_loo`, the `pareto_k` of PSIS, and `method`."""
    evaluations: int
    """The calls to a log density that mending took."""
    failures: dict[str, str] = field(default_factory=dict)
    """Why each point whose method is "failed" could not be mended."""

    @property
    def elpd(self) -> float:
        """The expected log predictive density, summed over the observations. Higher is better."""
        return float(self.pointwise.elpd.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd` over data sets of this size."""
        return _error_of_sum(self.pointwise.elpd)

    @property
    def p_loo(self) -> float:
        """The effective number of parameters."""
        return float(self.pointwise.p_loo.sum())

    def difference(self, other: Loo) -> tuple[float, float]:
        """This model's `elpd` less another's on the same observations, and its standard error."""
        if not isinstance(other, Loo):
            raise ArgumentError(f"Pass another fit's loo(), not a {type(other).__name__}.")
        if len(other.pointwise) != len(self.pointwise):
            raise ArgumentError(
                "Both models must predict the same observations, but they have "
                f"{len(self.pointwise):,} and {len(other.pointwise):,}."
            )
        gaps = self.pointwise.elpd - other.pointwise.elpd.to_numpy()
        return float(gaps.sum()), _error_of_sum(gaps)

    def __repr__(self) -> str:
        table = self.pointwise
        lines = [
            f"elpd = {self.elpd:.2f} ± {self.se:.2f} and p_loo = {self.p_loo:.2f}, from leaving "
            f"out each of {len(table):,} observations."
        ]
        for method, words in METHODS.items():
            if names := list(table.index[table.method == method]):
                which = "" if method == "psis" else f": {listed(names)}"
                lines.append(f"- {len(names):,} {words}{which}.")
        lines += [f"- {sentence}" for sentence in _by_reason(self.failures)]
        return "\n".join(textwrap.fill(x, REPORT_WIDTH, subsequent_indent="  ") for x in lines)


def _error_of_sum(terms: pd.Series[float]) -> float:
    return math.sqrt(len(terms)) * float(terms.std(ddof=0))


def _by_reason(failures: dict[str, str]) -> list[str]:
    names = defaultdict(list)
    for name, reason in failures.items():
        names[reason].append(name)
    return [f"{listed(some)}: {reason}" for reason, some in names.items()]


def loo(
    posterior: Posterior, var: str, seed: int | None, max_evaluations: int | None, progress: bool
) -> Loo:
    budget = (
        None if max_evaluations is None else whole_number("max_evaluations", max_evaluations, 0)
    )
    base = posterior.provenance.seed if seed is None else checked_seed(seed)
    sample, columns = posterior.sample, _columns(posterior, var)
    plain = smoothed(sample.values[:, columns], sample.effective[columns])
    names, elpd, mcse = posterior.layout.columns[columns], plain.elpd.copy(), plain.mcse.copy()
    methods, failures, spent = ["psis"] * len(names), {}, 0
    limit = min(PARETO_LIMIT, 1 - 1 / math.log10(len(posterior)))
    doubtful, known = _doubtful(plain, limit), Known(posterior)
    # A bar would leave a line in a log for each of its updates, so it needs a terminal.
    shown = {"disable": None if progress else True, "delay": PROGRESS_DELAY, "leave": False}
    for point in tqdm(doubtful, "otstan: leaving out", **shown):
        options = Options(seed=stream(base, STREAM, point), device=sample.points.device)
        options = replace(options, max_evaluations=None if budget is None else budget - spent)
        needed = not plain.pareto_k[point] <= limit
        refit = needed or mcse[point] > LARGEST_ERROR
        outcome = mend(known, columns.start + point, options, refit=refit)
        spent += outcome.evaluations
        if found := outcome.estimate:
            elpd[point], mcse[point], methods[point] = found.value, found.error, outcome.method
        elif needed:
            failures[names[point]], mcse[point], methods[point] = outcome.reason, math.inf, "failed"
    if unreliable(posterior):
        warn("The fit is unreliable, and so is its leave-one-out.")
    elif failures:
        lead = f"Leave-one-out could not be mended at {len(failures):,} of {len(names):,} points."
        warn(" ".join([lead, "Its elpd is likely to be too high.", *_by_reason(failures)]))
    table = {"elpd": elpd, "mcse": mcse, "p_loo": plain.lpd - elpd, "pareto_k": plain.pareto_k}
    index = pd.Index(names, name="name")
    return Loo(pd.DataFrame({**table, "method": methods}, index=index), spent, failures)


def _columns(posterior: Posterior, var: str) -> slice:
    layout = posterior.layout
    if not isinstance(var, str) or var not in layout.variables or var in layout.parameters:
        raise ArgumentError(
            f"loo() needs a variable {var!r} with the log likelihood of each observation. Add it "
            "to the generated quantities, as in `log_lik[n] = normal_lpdf(y[n] | mu[n], sigma);`, "
            "or name another with var=."
        )
    variable = layout.variables[var]
    columns = slice(variable.start_idx, variable.end_idx)
    if variable.type.name != "SCALAR":
        raise ArgumentError(f"'{var}' must hold real numbers, not tuples or complex ones.")
    if len(posterior) < FEWEST_DRAWS:
        raise ArgumentError(f"loo() needs a fit of at least {FEWEST_DRAWS} draws.")
    finite = np.isfinite(posterior.sample.values[:, columns]).all(0)
    if not finite.all():
        names = [layout.columns[columns.start + k] for k in np.flatnonzero(~finite)]
        cause = "The fit is unreliable." if unreliable(posterior) else "Is each element assigned?"
        raise ArgumentError(f"Some draws have no finite value of {listed(names)}. {cause}")
    return columns


def _doubtful(plain: Smoothed, limit: float) -> list[int]:
    """The points to mend, the worst first.

    An estimate of k is noisy, and too low in just those samples that lack their tail. So a point
    below the limit is mended too if its weights, or most points' weights, seem to have no variance,
    unless its error is too small to matter.
    """
    k = plain.pareto_k
    heavy = np.maximum(k, np.median(k)) > NO_VARIANCE
    wanted = ~(k <= limit) | (heavy & (plain.mcse > NEGLIGIBLE_ERROR))
    return [point for point in np.argsort(-k).tolist() if wanted[point]]
