"""What the checks found, in words. Nothing here decides anything.

A sentence of the default report uses only the terms that docs/verdict.md defines. Those for
`Diagnosis.details` may use the method's own.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from otstan.checks.audit import LARGEST_DIVERGENCE, LARGEST_LEAK, MEAN_LIMIT, SD_LIMIT, Audit
from otstan.checks.diagnosis import Diagnosis, Method, listed
from otstan.checks.verdict import Finding, objections, verdict
from otstan.correction.weights import PARETO_LIMIT
from otstan.job import Job
from otstan.targets.layout import Layout

# Less than this would not show in a million draws.
NOTABLE_LEAK = 1e-6
# Beyond this many sd a bias has no meaningful digits, as under an improper posterior.
HUGE_BIAS = 100

RAISE_BUDGET = "Raise max_evaluations, or leave it out."
ALLOW_CORRECTION = "Use correct=True, which corrects the map's draws."
SMOOTHEN = (
    "Divergent trajectories point to a narrow funnel or a jump in the density. Give scale "
    "parameters more informative priors, and look for a branch that depends on a parameter."
)
DECLARE_BOUNDS = "Declare bounds on the parameters instead of calling reject()."
CHECK_PRIORS = (
    "Give the named parameters proper priors. If the data inform only a combination of them, as "
    "with collinear predictors, you can also drop one."
)
IDENTIFY = (
    "Check that the data or a prior pin down each of the named parameters. If they belong to "
    "exchangeable components, order those."
)
JOIN_MODES = (
    "Chains seldom move between separate modes. If the modes are relabellings of each other, order "
    "the components. Otherwise rule out the unwanted ones with priors or bounds."
)
LIGHTEN_TAILS = (
    "Give those parameters lighter-tailed priors, or declare their logarithms as the parameters."
)
UNBOUND = (
    "Give that parameter a prior with less mass at its bound. Or declare its logarithm or logit as "
    "the parameter, and write the density in terms of that, as with log_inv_logit()."
)
ORDER_COMPONENTS = (
    "If the levels are exchangeable, order them, as with `ordered[K] mu`. If the log density can "
    "be written as linear in the labels, or in neighbouring pairs of them, do so: they can then "
    "be summed out."
)
NON_CENTRE = (
    "Write {names} non-centred: declare standardised values as the parameters, and scale and "
    "shift those."
)
NON_CENTRE_DEEP = (
    "Leave `family` and `geometry` at their defaults. If a scale is nearly zero there, write the "
    "values that it scales non-centred. Otherwise fit each mode apart, with priors or bounds that "
    "rule out the others."
)
COMPARE = "Run `otstan compare`, to see whether NUTS has the same trouble."
FAILED = "The MCMC chains failed their checks: "

# Each kind of finding: its sentence, and then its advice. `text` is that of an older saved fit.
WORDS: dict[str, tuple[str, ...]] = {
    "covered": ("Probes found no mass beyond the map's reach.",),
    "tiled": ("The tiles of one population missed {:.1%} of the other.",),
    "unchecked": ("The map's bias was not measured.",),
    "uncovered": ("The map was not shown to reach all of the posterior's mass.",),
    "missed": ("The map misses a part of the posterior that is large enough to move an estimate.",),
    "stray": ("The posterior has a region of mass that the map does not reach.",),
    "many_peaks": ("The search found more peaks than the map could cover.",),
    "uneven": (
        "Resampling could not correct the map: {:,.0f} weighted points were worth {:,.0f} exact "
        "draws (Pareto k {:.2f}).",
    ),
    "level_error": ("The map's probability for a set of levels may be off by {:.3f}.",),
    "label_error": ("A label's probabilities under the map may be off by {:.2g}.",),
    "one_mode": ("The map covers only the heaviest of {:.0f} modes.",),
    "untrained": ("The budget ran out before the map itself was trained and checked.",),
    "unsummed": (
        "The labels cannot be summed out, so nothing shows that the map reaches all of the "
        "posterior.",
    ),
    "improper": (
        "The posterior is improper: its density does not fall off along {names}.",
        CHECK_PRIORS,
    ),
    "rounded": (
        "The density is still high where {names} rounds to a bound or overflows, so floating "
        "point hides a part of the posterior.",
        UNBOUND,
    ),
    "budget": (
        "The budget of evaluations ran out before the draws could be shown to be right.",
        RAISE_BUDGET,
    ),
    "unseen": (
        "The posterior has more modes than could be found: each of two tempered populations "
        "missed {:.0%} of the mass that the other reached.",
        JOIN_MODES,
    ),
    "lost": (
        "The draws lack a mode at another value of {names}, which holds about {:.0%} of the "
        "posterior.",
        NON_CENTRE_DEEP,
    ),
    "diverged": (FAILED + "{:.2%} of their trajectories diverged.", COMPARE),
    "disagree": (FAILED + "they disagree about {names} (R-hat {:.3g}).", IDENTIFY, COMPARE),
    "apart": (FAILED + "they disagree about {names} (R-hat {:.3g}).", JOIN_MODES, COMPARE),
    "slow": (
        FAILED + "they mix slowly in {names} (effective sample size {:,.0f}).",
        IDENTIFY,
        COMPARE,
    ),
    "one_start": (FAILED + "only one accepted set of labels was found to start them from.",),
    "unvisited": (
        "The chains missed a tail of {names}, which holds a part of the posterior.",
        LIGHTEN_TAILS,
        COMPARE,
    ),
    "unexplored": (
        "The tails of {names} fall as slowly as those with no variance, and the chains were not "
        "shown to explore them.",
        LIGHTEN_TAILS,
    ),
    "wrong_form": (
        "The labels could not be summed out after all: at some of the drawn ones, the log density "
        "does not depend on them in the simple way that it did elsewhere.",
    ),
    "rough_mass": (
        "The log of its probability is known only to within {:.2g}.",
        "Fit the program with that level given as data, to see what makes it hard.",
    ),
    "labelled": ("", ORDER_COMPONENTS),
    "fault": ("{text}",),
    "doubt": ("{text}",),
    "advised": ("", "{text}"),
}


def _worded(finding: Finding) -> list[str]:
    names = {"names": listed([*finding.names]), "text": " ".join(finding.names)}
    return [text.format(*finding.numbers, **names) for text in WORDS.get(finding.kind, [""])]


def _advice(against: list[Finding], findings: Sequence[Finding], discrete: bool) -> list[str]:
    advice = []
    for finding in against:
        if finding.kind == "diverged":
            cures = [NON_CENTRE.format(names=listed([*finding.names]))] * bool(finding.names)
            advice += cures + [DECLARE_BOUNDS] * (Finding("rejects") in findings) or [SMOOTHEN]
        advice += _worded(finding)[1:]
    if against[0].fatal:
        advice += [_worded(f)[1] for f in findings if f.kind in ("labelled", "advised")]
    own = [text for text in dict.fromkeys(advice) if text != COMPARE]
    return own + [COMPARE] * (COMPARE in advice and not discrete) or [ALLOW_CORRECTION]


def diagnosed(
    job: Job,
    method: Method,
    findings: Sequence[Finding],
    bias: Audit | None,
    effective: NDArray[np.float64],
    how: Iterable[str] = (),
    details: Iterable[str] = (),
) -> Diagnosis:
    """The verdict and its report. `how` says how the draws were made, should they be trusted."""
    layout, shown = job.density.layout, None if job.inner else bias
    against, advice = objections(findings, method, bias), []
    reasons = about_bias(shown, layout) if shown and method == "map" else [*how]
    if against:
        advice = _advice(against, findings, discrete=hasattr(job.density, "wrapped"))
    if against and against[0].kind != "biased":
        levels = [f"The posterior at {f.level} could not be sampled." for f in against if f.level]
        # Why the map was given up matters to the user only where it may be why the chains failed.
        causes = [finding for finding in findings if finding.kind in ("stray", "many_peaks")]
        reasons = [*dict.fromkeys([*levels, *(_worded(f)[0] for f in causes + against)])]
    rest = (_worded(finding)[0] for finding in findings)
    measured = bias_details(shown, layout) if shown and method != "mcmc" else []
    measured += [text for text in rest if text and text not in reasons]
    if method != "map" and not (against or job.inner):
        measured.append(_map_details(verdict(findings, "map", bias) == "good", job.options.draws))
    parameters = effective[: layout.generated_start]
    ess = float(parameters.min()) if len(parameters) else float(job.options.draws)
    outcome, notes = verdict(findings, method, bias), list(job.notes)
    return Diagnosis(outcome, method, ess, reasons, advice, notes, [], [*measured, *details])


def _name(layout: Layout, index: int) -> str:
    columns = layout.columns
    return columns[index] if index < len(columns) else f"unconstrained[{index - len(columns) + 1}]"


def _in_sd(bias: Tensor) -> str:
    size = abs(float(bias))
    return f"{size:.3f} sd" if size <= HUGE_BIAS else f"over {HUGE_BIAS} sd"


def _in_percent(bias: Tensor) -> str:
    size = abs(float(bias))
    return f"{size:.1%}" if size <= HUGE_BIAS else f"over {HUGE_BIAS:,.0%}"


def about_bias(audit: Audit, layout: Layout) -> list[str]:
    """Whether the map's own draws are close enough, by the user's columns."""
    if not audit.size:
        return ["The program has no continuous parameters, so its draws are exact."]
    columns = layout.columns
    mean, sd = (int(b[: len(columns)].abs().argmax()) for b in (audit.mean_bias, audit.sd_bias))
    largest = (
        f"Their largest estimated bias is {_in_sd(audit.mean_bias[mean])} in a mean "
        f"({columns[mean]}) and {_in_percent(audit.sd_bias[sd])} in an sd ({columns[sd]})."
    )
    if audit.passes():
        return [f"The draws come straight from the map, and needed no correction. {largest}"]
    lead = (
        f"The map's draws are not shown to be within {MEAN_LIMIT} sd in every mean and "
        f"{SD_LIMIT:.0%} in every sd."
    )
    if not audit.light_tailed or audit.divergence > LARGEST_DIVERGENCE:
        largest += " The map fits too loosely for that estimate to be sure."
    return [f"{lead} {largest}", *_about_strays(audit)]


def bias_details(audit: Audit, layout: Layout) -> list[str]:
    if not audit.size:
        return []
    mean, sd = int(audit.mean_bias.abs().argmax()), int(audit.sd_bias.abs().argmax())
    sentences = [
        f"Importance weights at {audit.size:,} fresh points have an ESS share of "
        f"{audit.ess_share:.2f}. They put the map's largest bias at "
        f"{_in_sd(audit.mean_bias[mean])} in a mean ({_name(layout, mean)}) and "
        f"{_in_percent(audit.sd_bias[sd])} in an sd ({_name(layout, sd)})."
    ]
    if not audit.light_tailed and audit.pareto_k <= PARETO_LIMIT:
        sentences.append("The map leaves out part of the posterior, so the true bias is larger.")
    elif not audit.light_tailed:
        sentences.append(
            f"The weights have a heavy tail (Pareto k {audit.pareto_k:.2f}), so the true bias "
            "may be larger."
        )
    elif audit.divergence > LARGEST_DIVERGENCE:
        sentences.append("The weights are too uneven to vouch for the map's shape.")
    return sentences + _about_strays(audit)


def _about_strays(audit: Audit) -> list[str]:
    sentences = []
    if audit.leak > NOTABLE_LEAK:
        sentences.append(f"The model rejects {100 * audit.leak:.2g}% of the map's own draws.")
    if audit.stray > audit.leak + LARGEST_LEAK:
        sentences.append(
            f"{100 * audit.stray:.2g}% of the map's own draws fall where the posterior has too "
            "little mass to check their generated quantities."
        )
    return sentences


def _map_details(good: bool, draws: int) -> str:
    if good:
        return (
            f"That bias is small, but could exceed the Monte Carlo error of {draws:,} draws. The "
            "map's own ranks and contours can be trusted."
        )
    return (
        "The map's own draws are not shown to be within 0.05 sd and 5%, so its ranks and contours "
        "are approximate, and their levels are calibrated against corrected draws."
    )
