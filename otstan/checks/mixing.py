"""What a run of chains shows, by the user's parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.checks.tails import explored, heavy_tails
from otstan.checks.verdict import Finding
from otstan.mcmc.convergence import rank_diagnostics
from otstan.mcmc.runner import EFFECTIVE_SHARE, LARGEST_RHAT, Run
from otstan.stan.centring import centred, rejects
from otstan.stan.syntax import SIMPLEXES
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

# Beyond this an R-hat has no meaningful digits.
HUGE_RHAT = 100.0


def chain_findings(
    density: Density, run: Run, values: NDArray[np.float64], earlier: Sequence[Finding]
) -> tuple[list[Finding], list[str]]:
    """A run's faults, and its unstable columns. `values` holds its outputs, chain after chain."""
    layout, chains, found = density.layout, len(run.points), []
    count = layout.parameter_count
    program = getattr(density.source, "program", None)
    if run.divergent:
        # Where the fit has changed the coordinates, to rewrite the program would not help.
        names = centred(program) if program and not run.kernel.changes else []
        found.append(Finding("diverged", (*names,), (run.divergent_share,)))
        found += [Finding("rejects")] if program and rejects(program) else []
    if run.disagrees or run.slow:
        apart, slow = _laggards(values[:, :count], chains, layout.columns[:count])
        several = len(run.kernel.metric.parts) > 1
        several |= any(finding.kind in ("stray", "many_peaks") for finding in earlier)
        # Chains that disagree have few effective draws for that reason alone.
        found.append(
            Finding("apart" if several else "disagree", apart, (min(HUGE_RHAT, run.rhat),))
            if run.disagrees
            else Finding("slow", slow, (float(run.ess.min()),))
        )
    if found:
        return found + [Finding("stranded")] * run.stranded, []
    declared = program.declarations("parameters") if program else ()
    shares = [d.name for d in declared if d.base in SIMPLEXES or (d.lower, d.upper) == ("0", "1")]
    tails = heavy_tails(values, layout, shares)
    wild = (tail for tail in tails if tail.wild and tail.column < count)
    if unexplored := tuple(tail.name for tail in wild if not explored(tail, values, chains)):
        found.append(Finding("unexplored", unexplored))
    return found, [tail.name for tail in tails]


def _laggards(
    values: NDArray[np.float64], chains: int, columns: list[str]
) -> list[tuple[str, ...]]:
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


def _by_variable(columns: list[str]) -> tuple[str, ...]:
    """A variable stands for its elements if there are several, so that it hides no other."""
    members: dict[str, list[str]] = {}
    for column in columns:
        members.setdefault(variable_of(column), []).append(column)
    return tuple(name if len(own) > 1 else own[0] for name, own in members.items())
