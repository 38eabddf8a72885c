"""What the checks found, in words.

A sentence of the default report uses only the terms that docs/verdict.md defines. The functions
named `…_details` are for `Diagnosis.details`, and may use the method's own.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.maps.groups import Grouping
from otstan.stan.centring import centred, rejects
from otstan.targets.density import Density
from otstan.targets.layout import Layout, variable_of
from otstan.trust.audit import LARGEST_DIVERGENCE, LARGEST_LEAK, MEAN_LIMIT, SD_LIMIT, Audit
from otstan.trust.convergence import rank_diagnostics
from otstan.trust.diagnosis import listed
from otstan.trust.kernel import Kernel
from otstan.trust.mcmc import EFFECTIVE_SHARE, LARGEST_RHAT, Run
from otstan.trust.weights import Pool

# Less than this would not show in a million draws.
NOTABLE_LEAK = 1e-6
LISTED_SCANS = 6
# Beyond this many sd a bias has no meaningful digits, as under an improper posterior.
HUGE_BIAS = 100

OUT_OF_BUDGET = "The budget of evaluations ran out before the draws could be shown to be right."
STRAY_MASS = "The posterior has a region of mass that the map does not reach."
MANY_PEAKS = "The search found more peaks than the map could cover."
PROBES_PASSED = "Probes found no mass beyond the map's reach."
PROBE_FAILED = "The map misses a part of the posterior that is large enough to move an estimate."
NOT_COVERED = "The map was not shown to reach all of the posterior's mass."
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
NO_STRUCTURE = (
    "family='conditional' needs a few global parameters with a proper mode, given which the others "
    "fall into small groups, or are nearly normal, each with one mode. None were found. Use "
    "family='auto'."
)
COMPARE = "Run `otstan compare`, to see whether NUTS has the same trouble."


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
        return ["The program has no parameters, so its draws are exact."]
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
    if not audit.light_tailed:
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


def map_details(audit: Audit | None, draws: int) -> str:
    if audit is not None and audit.passes():
        return (
            f"That bias is small, but could exceed the Monte Carlo error of {draws:,} draws. The "
            "map's own ranks and contours can be trusted."
        )
    return (
        "The map's own draws are not shown to be within 0.05 sd and 5%, so its ranks and contours "
        "are approximate, and their levels are calibrated against corrected draws."
    )


def about_resampling(audit: Audit | None) -> str:
    if audit is not None and audit.passes():
        return (
            "The map is very close to the posterior, and resampling removed the bias that was left."
        )
    return "The draws come from the map, and resampling removed its bias."


def resampling_details(pool_size: int, duplicates: float) -> str:
    return (
        f"The draws were resampled from {pool_size:,} weighted points; {duplicates:.1%} are "
        "duplicates."
    )


def about_weights(pool: Pool) -> str:
    return (
        f"Resampling could not correct the map: {len(pool):,} weighted points were worth "
        f"{pool.ess:,.0f} exact draws (Pareto k {pool.pareto_k:.2f})."
    )


def about_flatness(names: list[str]) -> str:
    return f"The posterior is improper: its density does not fall off along {listed(names)}."


def about_rounding(names: list[str]) -> str:
    return (
        f"The density is still high where {listed(names)} rounds to a bound or overflows, so "
        "floating point hides a part of the posterior."
    )


def _roughly(value: float) -> str:
    """Two digits, with an exponent only from a million."""
    return f"{float(f'{value:.2g}'):,g}"


def about_scans(reaches: dict[str, float], axes: int, dim: int) -> str:
    ranked = sorted(reaches.items(), key=lambda item: item[1])
    parts = [
        f"{name} over its range" if far == float("inf") else f"{name} out to {_roughly(far)} sd"
        for name, far in ranked[:LISTED_SCANS]
    ]
    rest = ", and the rest at least as far" if len(ranked) > LISTED_SCANS else ""
    which = "every parameter" if axes == dim else f"{axes} of the {dim:,} parameters"
    return f"Other modes were sought along {which}: {', '.join(parts)}{rest}."


def about_structure(density: Density, grouping: Grouping, point: Tensor) -> str:
    """Names the variables that change when the globals move, and those when the locals do."""
    moved = [
        point.index_add(0, own, 0.1 + 0 * point[own]) for own in (grouping.shared, grouping.local)
    ]
    count = density.layout.parameter_count
    here, *there = density.outputs(torch.stack([point, *moved]), 0, generated=False)[:, :count]
    columns = np.array(density.layout.columns[:count])
    local = list(dict.fromkeys(map(variable_of, columns[there[1] != here])))
    shared = [
        str(name) if variable_of(name) in local else variable_of(name)
        for name in columns[(there[0] != here) & (there[1] == here)]
    ]
    sizes = grouping.real.sum(1)
    low, high = int(sizes.min()), int(sizes.max())
    each = f"{low}{f' to {high}' * (high > low)} parameter{'s' * (high > 1)} each"
    form = f"fall into {len(sizes):,} independent groups of {each}"
    if grouping.loose or len(sizes) == 1:
        form = f"are treated as one group of {len(grouping.local):,}"
    names = list(dict.fromkeys(shared))
    which = f"globals are {listed(names) or 'some of the parameters'}. Given them"
    if len(names) == 1:
        which = f"global is {names[0]}. Given that"
    return f"The model was fitted as multilevel. The {which}, the values of {listed(local)} {form}."


def about_unvisited(names: list[str]) -> str:
    return f"The chains missed a tail of {listed(names)}, which holds a part of the posterior."


def about_unexplored(names: list[str]) -> str:
    return (
        f"The tails of {listed(names)} fall as slowly as those with no variance, and the chains "
        "were not shown to explore them."
    )


def about_chains(run: Run, values: NDArray[np.float64], layout: Layout) -> str:
    """A run's outcome, by the user's parameters. `values` holds its outputs, chain after chain."""
    chains = len(run.points)
    if not run.faults:
        return (
            f"The draws come from {chains} MCMC chains that started from the map and passed their "
            f"checks (R-hat {run.rhat:.3f})."
        )
    found = []
    if run.divergent:
        found.append(f"{run.divergent_share:.2%} of their trajectories diverged")
    if run.disagrees or run.slow:
        count = layout.parameter_count
        apart, slow = laggards(values[:, :count], chains, layout.columns[:count])
        # Chains that disagree have few effective draws for that reason alone.
        found.append(
            f"they disagree about {listed(apart)} (R-hat {_rhat(run.rhat)})"
            if run.disagrees
            else f"they mix slowly in {listed(slow)} (effective sample size "
            f"{float(run.ess.min()):,.0f})"
        )
    return f"The {chains} MCMC chains failed their checks: {'; '.join(found or run.faults)}."


def _rhat(value: float) -> str:
    return f"{value:.2f}" if value <= HUGE_BIAS else f"over {HUGE_BIAS}"


def laggards(values: NDArray[np.float64], chains: int, columns: list[str]) -> list[list[str]]:
    """The parameters whose chains disagree, and those that mix slowly, with the worst first.

    The checks ran on the unconstrained scale, so where none fails here, the worst one is named.
    """
    own = torch.from_numpy(values)
    ess, rhat = rank_diagnostics(own.unflatten(0, (chains, -1)))
    # A constraint fixes some elements, such as the zeros of a Cholesky factor.
    fixed = (own == own[0]).all(0)
    found = []
    for excess in (rhat - LARGEST_RHAT, EFFECTIVE_SHARE * len(own) - ess):
        excess = excess.masked_fill(fixed, -torch.inf)
        worst = excess.argsort(descending=True, stable=True)[: max(1, int((excess > 0).sum()))]
        found.append(_by_variable([columns[index] for index in worst.tolist()]))
    return found


def _by_variable(columns: list[str]) -> list[str]:
    """A variable stands for its elements if there are several, so that it hides no other."""
    members: dict[str, list[str]] = {}
    for column in columns:
        members.setdefault(variable_of(column), []).append(column)
    return [name if len(own) > 1 else own[0] for name, own in members.items()]


def against_divergence(density: Density, kernel: Kernel) -> list[str]:
    """Advice on divergent trajectories, which leaves out what the program or the fit has done."""
    owner = getattr(density, "owner", density)
    program = getattr(getattr(owner, "wrapped", owner), "program", None)
    advice = []
    if program is not None and not kernel.changes and (names := centred(program)):
        advice.append(
            f"Write {listed(names)} non-centred: declare standardised values as the parameters, "
            "and scale and shift those."
        )
    if program is not None and rejects(program):
        advice.append(DECLARE_BOUNDS)
    return advice or [SMOOTHEN]


def about_run(run: Run) -> str:
    """For the details."""
    chains = f"Hamiltonian Monte Carlo on {len(run.points)} chains"
    if run.faults:
        return f"{chains} failed its checks: {'; '.join(run.faults)}."
    return (
        f"The draws come from {chains}, started from the map and thinned (R-hat {run.rhat:.3f}; "
        f"{run.divergent_share:.2%} of trajectories diverged)."
    )
