"""The ways to an observation's predictive density when PSIS fails, the cheapest first."""

from __future__ import annotations

from dataclasses import dataclass, replace

from otstan.errors import BudgetExhausted
from otstan.job import running
from otstan.options import Options
from otstan.posterior import Posterior
from otstan.predictive.adaptation import POOL_POINTS, adapted
from otstan.predictive.omitted import WITNESSES, Estimate, Known, Omitted, Unmended
from otstan.predictive.refit import refitted
from otstan.predictive.stretch import GRADIENTS

OUT_OF_BUDGET = "max_evaluations is too small to mend it."
# The most calls that one point makes to the fit's own density.
OWN_CALLS = WITNESSES + GRADIENTS


@dataclass(frozen=True)
class Outcome:
    evaluations: int = 0
    estimate: Estimate | None = None
    method: str = ""
    reason: str = ""
    """Why there is no estimate."""


def unreliable(posterior: Posterior) -> bool:
    return posterior.diagnosis.verdict == "unreliable" or bool(posterior.sampler.faults)


def mend(known: Known, column: int, options: Options, *, refit: bool) -> Outcome:
    """Adapt the map to the posterior without one column's term, and then refit if allowed."""
    posterior = known.posterior
    if unreliable(posterior):
        return Outcome(reason="The fit itself is unreliable.")
    if (budget := options.max_evaluations) is not None:
        if budget < OWN_CALLS + POOL_POINTS:
            return Outcome(reason=OUT_OF_BUDGET)
        options = replace(options, max_evaluations=budget - OWN_CALLS)
    try:
        omitted = Omitted.of(known, column)
    except Unmended as error:
        return Outcome(reason=str(error))
    before = posterior.density.evaluations
    outcome = _climbed(omitted, options, refit)
    spent = posterior.density.evaluations - before + omitted.density.evaluations
    return replace(outcome, evaluations=spent)


def _climbed(omitted: Omitted, options: Options, refit: bool) -> Outcome:
    with running(omitted.density, options, progress=False) as job:
        try:
            omitted.verify()
            if (estimate := adapted(job, omitted)) or not refit:
                return Outcome(0, estimate, "adapted")
            return Outcome(0, refitted(job, omitted), "refit")
        except Unmended as error:
            return Outcome(reason=str(error))
        except BudgetExhausted:
            return Outcome(reason=OUT_OF_BUDGET)
