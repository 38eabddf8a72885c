"""`otstan.compare`: both samplers on one model, and what they cost."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from otstan import api
from otstan.checks.diagnosis import REPORT_WIDTH
from otstan.comparison.nuts import NutsDraws, run_nuts, settings
from otstan.comparison.table import columns, differences, w2_noise
from otstan.errors import ArgumentError, warn
from otstan.io.display import text_table
from otstan.io.files import PathLike
from otstan.options import checked_seed, whole_number
from otstan.result import Fit, posterior_of
from otstan.stan import check_nuts_options, open_model
from otstan.targets.density import Density
from otstan.targets.torch_target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_ROWS, NAMED_COLUMNS = 30, 5
# A grid of three by four panels still fits a screen.
DEFAULT_PANELS = 12


def compare(model: Any, data: Any = None, *, twin: Any = None, **options: Any) -> Comparison:
    """Fit a Stan program with otstan, sample it with NUTS, and compare the two.

    `options` are those of `otstan.fit`, and `nuts` among them sets the NUTS run. `twin` is
    another program for NUTS to sample on the same data, such as one with the discrete parameters
    summed out. The columns that both programs have are compared.
    """
    given = inspect.signature(api.fit).bind(model, data, **options)
    given.apply_defaults()
    chosen = given.arguments
    seed = chosen["seed"] = checked_seed(chosen["seed"])
    nuts_options = settings(
        check_nuts_options(chosen["nuts"]), whole_number("draws", chosen["draws"])
    )
    density = _twin(twin, chosen)
    began = perf_counter()
    fit = api.fit(**chosen)
    seconds = perf_counter() - began
    density = density or posterior_of(fit).density
    theirs = set(density.layout.columns)
    names = [name for name in posterior_of(fit).layout.columns if name in theirs]
    if twin is not None and not names:
        raise ArgumentError("The twin has none of the model's variables, so none can be compared.")
    inits = [chosen["inits"]] if isinstance(chosen["inits"], Mapping) else chosen["inits"]
    nuts = run_nuts(
        density, seed, nuts_options, inits if inits and twin is None else (), posterior_of(fit)
    )
    if nuts.problems:
        warn(str(nuts.diagnose()))
    return _compared(fit, seconds, nuts, names)


def _twin(twin: Any, chosen: Mapping[str, Any]) -> Density | None:
    """The twin's density. Without one, refuse now a model that NUTS could not run afterwards."""
    sampled = chosen["model"] if twin is None else twin
    if isinstance(sampled, Target) or hasattr(sampled, "stanlib"):
        raise ArgumentError("NUTS needs a program's text, so pass the path of a Stan file.")
    if twin is not None:
        shared = {name: chosen[name] for name in ("engine", "include_paths", "threads")}
        return open_model(twin, chosen["data"], seed=chosen["seed"] % 2**31, **shared)
    if chosen["discrete"] is not None or chosen["labels"] is not None:
        raise ArgumentError(
            "NUTS cannot sample discrete parameters. Write a program that sums them out, and pass "
            "it as twin= (--twin on the command line)."
        )
    return None


def _compared(fit: Fit, seconds: float, nuts: NutsDraws, names: list[str]) -> Comparison:
    table = differences(fit, nuts, names)
    layout = posterior_of(fit).layout
    varying = table.index[table["sd_nuts"] > 0]
    parameters = list(varying.intersection(layout.columns[: layout.parameter_count]))
    averaged = parameters or list(varying) or names
    cost = pd.DataFrame(
        {
            "draws": [len(fit), len(nuts)],
            "evaluations": [fit.evaluations, nuts.evaluations],
            "seconds": [seconds, nuts.seconds],
            "ess": [fit.diagnose().ess, nuts.diagnose().ess],
        },
        index=pd.Index(["otstan", "nuts"], name="sampler"),
    )
    cost["ess_per_second"] = cost["ess"] / cost["seconds"]
    cost["ess_per_evaluation"] = cost["ess"] / cost["evaluations"]
    noise = float(w2_noise(nuts, averaged, len(fit)).mean())
    return Comparison(fit, nuts, table, cost, float(table.loc[averaged, "w2"].mean()), noise)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Made by `otstan.compare`. Printing it gives the report."""

    fit: Fit
    nuts: NutsDraws
    table: pd.DataFrame
    """By name: both means and sds, their differences in NUTS's sd, and the paper's distances."""
    cost: pd.DataFrame
    w2: float
    """The paper's standardised W2, averaged over the parameters."""
    w2_noise: float
    """About what `w2` would be between two exact samples of these sizes."""

    @property
    def agree(self) -> bool:
        """Whether every mean and sd agrees, within the noise or the limits of `good`."""
        return not self.table["differs"].any()

    def plot(
        self, vars: str | Iterable[str] | None = None, *, path: PathLike | None = None
    ) -> Figure:
        """Overlay the marginals of `vars`, or of the twelve columns that differ most."""
        from otstan.comparison.overlay import overlay

        table = chosen_rows(self, vars)
        if vars is None:
            worst = table.sort_values(["differs", "w2"], ascending=False).index[:DEFAULT_PANELS]
            table = table[table.index.isin(worst)]
        names = list(table.index)
        samples = {"otstan": columns(self.fit, names), "NUTS": columns(self.nuts, names)}
        doubt = ", in doubt" if self.nuts.problems else ""
        title = f"otstan ({self.fit.diagnose().verdict}) and {self.nuts.sampler}{doubt}"
        mark = "NUTS in doubt" if _only_nuts_in_doubt(self) else "differs"
        return overlay(samples, table, title, mark, path)

    def __repr__(self) -> str:
        return report(self, self.table, SHOWN_ROWS, ".table")

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def chosen_rows(comparison: Comparison, vars: str | Iterable[str] | None) -> pd.DataFrame:
    layout = posterior_of(comparison.fit).layout
    names = [layout.columns[index] for index in layout.select(vars)]
    return comparison.table.loc[
        [name for name in dict.fromkeys(names) if name in comparison.table.index]
    ]


def report(comparison: Comparison, table: pd.DataFrame, rows: int, remedy: str) -> str:
    mark = "?" if _only_nuts_in_doubt(comparison) else "*"
    shown = table.drop(columns="differs").assign(**{"": np.where(table["differs"], mark, "")})
    distances = (
        "Differences and their noise are in NUTS's sd. The mean standardised W2 is "
        f"{comparison.w2:.3f}, where chance gives about {comparison.w2_noise:.3f}."
    )
    paragraphs = [str(comparison.nuts.diagnose()), _conclusion(comparison), distances]
    text = "\n".join(textwrap.fill(paragraph, REPORT_WIDTH) for paragraph in paragraphs)
    cost = comparison.cost.rename(index={"nuts": comparison.nuts.sampler})
    parts = [text_table(shown, rows, remedy), text_table(cost, len(cost), "")]
    return "\n\n".join([*parts, str(comparison.fit.diagnose()), text])


def _only_nuts_in_doubt(comparison: Comparison) -> bool:
    return bool(comparison.nuts.problems) and comparison.fit.diagnose().verdict != "unreliable"


def _conclusion(comparison: Comparison) -> str:
    if comparison.agree:
        return "The two samplers agree in every mean and sd."
    names = list(comparison.table.index[comparison.table["differs"]])
    more = f" and {len(names) - NAMED_COLUMNS:,} more" if len(names) > NAMED_COLUMNS else ""
    which = ", ".join(names[:NAMED_COLUMNS]) + more
    if _only_nuts_in_doubt(comparison):
        return (
            f"This run of NUTS is no reference, so its differences (?) in {which} do not count "
            "against otstan's draws, which passed their checks. To test those, give NUTS a program "
            "that it can sample as twin=, or other settings with nuts= and inits=."
        )
    sentence = f"The two samplers differ (*) in {which}."
    if comparison.fit.diagnose().verdict == "unreliable":
        whose = "Both runs are" if comparison.nuts.problems else "otstan's draws are"
        sentence += f" {whose} unreliable."
    metric = getattr(posterior_of(comparison.fit).sampler, "metric", None)
    if (modes := len(getattr(metric, "parts", ()))) > 1:
        sentence += (
            f" otstan found {modes} modes. NUTS seldom moves between modes, so it can miss one "
            "or give it the wrong weight, and still pass its checks."
        )
    return sentence
