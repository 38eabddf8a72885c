"""What the checks found, in words."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from otstan.maps.groups import Grouping
from otstan.targets.density import Density
from otstan.targets.layout import Layout, variable_of
from otstan.trust.audit import LARGEST_DIVERGENCE, LARGEST_LEAK, Audit
from otstan.trust.diagnosis import listed
from otstan.trust.mcmc import Run
from otstan.trust.weights import Pool

# Less than this would not show in a million draws.
NOTABLE_LEAK = 1e-6
LISTED_SCANS = 6

OUT_OF_BUDGET = "The budget of evaluations ran out before the draws could be shown to be right."
STRAY_MASS = "Draws from beyond the map found a region of mass that it does not reach."
PROBES_PASSED = "Probes found no mass beyond the map's reach."
PROBE_FAILED = "A probe found mass where the map never goes, enough to move an estimate."
RAISE_BUDGET = "Raise max_evaluations, or leave it out."
ALLOW_CORRECTION = "Use correct=True, which corrects the map's draws."
REPARAMETERISE = (
    "Divergences point to a funnel or a wall. Write hierarchical terms non-centred, and declare "
    "bounds instead of calling reject()."
)
CHECK_PRIORS = (
    "Check that every parameter has a proper prior and is identified, and order exchangeable "
    "components."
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


def about_bias(audit: Audit, layout: Layout) -> list[str]:
    if not audit.size:
        return ["The program has no parameters, so its draws are exact."]
    mean, sd = int(audit.mean_bias.abs().argmax()), int(audit.sd_bias.abs().argmax())
    sentences = [
        f"Importance weights at {audit.size:,} fresh points have an ESS share of "
        f"{audit.ess_share:.2f}. They put the map's largest bias at "
        f"{abs(float(audit.mean_bias[mean])):.3f} sd in a mean ({_name(layout, mean)}) and "
        f"{abs(float(audit.sd_bias[sd])):.1%} in an sd ({_name(layout, sd)})."
    ]
    if not audit.light_tailed:
        sentences.append(
            f"The weights have a heavy tail (Pareto k {audit.pareto_k:.2f}), so the true bias "
            "may be larger."
        )
    elif audit.divergence > LARGEST_DIVERGENCE:
        sentences.append("The weights are too uneven to vouch for the map's shape.")
    if audit.leak > NOTABLE_LEAK:
        sentences.append(f"The model rejects {100 * audit.leak:.2g}% of the map's own draws.")
    if audit.stray > audit.leak + LARGEST_LEAK:
        sentences.append(
            f"{100 * audit.stray:.2g}% of the map's own draws fall where the posterior has too "
            "little mass to check their generated quantities."
        )
    return sentences


def about_map(audit: Audit | None, draws: int) -> str:
    if audit is not None and audit.passes():
        return (
            f"That bias is small, but could exceed the Monte Carlo error of {draws:,} draws. The "
            "map's own ranks and contours can be trusted."
        )
    return (
        "The map's own draws are not shown to be within 0.05 sd and 5%, so its ranks and contours "
        "are approximate, and their levels are calibrated against corrected draws."
    )


def about_resampling(pool_size: int, duplicates: float) -> str:
    return (
        f"The draws were resampled from {pool_size:,} weighted points; {duplicates:.1%} are "
        "duplicates."
    )


def about_weights(pool: Pool) -> str:
    return (
        f"The importance weights are too uneven to correct the map (ESS share "
        f"{pool.ess / len(pool):.3f}, Pareto k {pool.pareto_k:.2f})."
    )


def about_flatness(names: list[str]) -> str:
    return f"The posterior is improper: its density does not fall off along {listed(names)}."


def about_rounding(names: list[str]) -> str:
    return (
        f"The density is still high where {listed(names)} rounds to a bound or overflows, so "
        "floating point hides a part of the posterior."
    )


def about_scans(reaches: dict[str, float], axes: int, dim: int) -> str:
    ranked = sorted(reaches.items(), key=lambda item: item[1])
    parts = [
        f"{name} over its range" if far == float("inf") else f"{name} out to {far:.2g} sd"
        for name, far in ranked[:LISTED_SCANS]
    ]
    rest = ", and the rest at least as far" if len(ranked) > LISTED_SCANS else ""
    which = "every axis" if axes == dim else f"{axes} of the {dim:,} axes"
    return f"Scans along {which} read {', '.join(parts)}{rest}."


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
    form = f"{len(sizes):,} independent groups of {low}{f' to {high}' * (high > low)}"
    if grouping.loose or len(sizes) == 1:
        form = f"one group of {len(grouping.local):,}"
    names = listed(list(dict.fromkeys(shared))) or "some of the parameters"
    return (
        f"The map is conditional. The globals are {names}. Given them, {listed(local)} form {form}."
    )


def about_unexplored(names: list[str]) -> str:
    return (
        f"The tails of {listed(names)} fall as slowly as those with no variance, and the chains "
        "were not shown to explore them."
    )


def about_run(run: Run) -> str:
    chains = f"Hamiltonian Monte Carlo on {len(run.points)} chains"
    if run.faults:
        return f"{chains} failed its checks: {'; '.join(run.faults)}."
    return (
        f"The draws come from {chains}, started from the map and thinned (R-hat {run.rhat:.3f}; "
        f"{run.divergent_share:.2%} of trajectories diverged)."
    )
