"""A set of draws with its verdict, from each of the three methods."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.checks.audit import LARGEST_LEAK, Audit
from otstan.checks.diagnosis import Diagnosis
from otstan.checks.mixing import chain_findings
from otstan.checks.report import diagnosed
from otstan.checks.verdict import Finding, objections
from otstan.correction.resample import effective_draws
from otstan.job import Job
from otstan.mcmc.convergence import effective_size
from otstan.mcmc.runner import Run
from otstan.targets.density import Density

# Of a normal posterior in d dimensions, under exp(-x) of the mass has a log density more than
# √(d x) + x below its mean (Laurent and Massart's bound on χ²). This is x.
FAR_NATS = 10.0
# The level of the posterior's mass is read off this quantile of doubtful draws' log densities.
SOUND_QUANTILE = 0.9


@dataclass(frozen=True, eq=False)
class Sample:
    points: Tensor
    """(draws, d), on the unconstrained scale."""
    values: NDArray[np.float64]
    """(draws, columns)."""
    log_density: Tensor | None
    """None where the draws were made without evaluating it."""
    effective: NDArray[np.float64]
    """Each column's effective sample size."""
    diagnosis: Diagnosis
    chains: int = 1
    """MCMC draws are laid out chain after chain."""


def doubtful_outputs(
    density: Density, points: Tensor, seed: int, log_density: Tensor | None = None
) -> NDArray[np.float64]:
    """Outputs of unreliable draws. Those far below the best get no generated quantities.

    Neither do any, if the budget cannot pay for telling them apart.
    """
    if log_density is None:
        known = density.layout.generates and density.allowance >= len(points)
        log_density = (
            density.hastily(points) if known else points.new_full((len(points),), -math.inf)
        )
    level = log_density.kthvalue(math.ceil(SOUND_QUANTILE * len(points))).values
    # Doubling d also spans the gap from that quantile down to the mean.
    floor = level - math.sqrt(2 * density.dim * FAR_NATS) - FAR_NATS
    return density.outputs_where(points, seed, log_density > floor)


def from_map(job: Job, points: Tensor, findings: Sequence[Finding], bias: Audit | None) -> Sample:
    """The map's own draws, which need no density if the audit saw none go astray."""
    density, columns = job.density, len(job.density.layout.headers)
    if bias is not None and bias.stray <= LARGEST_LEAK:
        values = density.outputs(points, job.seed())
    else:
        values = doubtful_outputs(density, points, job.seed())
    effective = np.zeros(columns)
    if bias is not None and not objections(findings, "map", bias):
        effective = bias.effective(len(points), columns).cpu().numpy()
    return Sample(points, values, None, effective, diagnosed(job, "map", findings, bias, effective))


def from_pool(
    job: Job,
    drawn: tuple[Tensor, ...],
    size: int,
    findings: Sequence[Finding],
    bias: Audit | None,
) -> Sample:
    """Resampled points, with their log densities and their indices in a pool of this size."""
    points, log_density, chosen = drawn
    values = job.density.outputs(points, job.seed())
    effective = effective_draws(chosen.cpu(), torch.from_numpy(values)).numpy()
    how = "The draws come from the map, and resampling removed its bias."
    if bias is not None and bias.passes():
        how = (
            "The map is very close to the posterior, and resampling removed the bias that was left."
        )
    detail = (
        f"The draws were resampled from {size:,} weighted points; "
        f"{1 - int(chosen.bincount().count_nonzero()) / len(chosen):.1%} are duplicates."
    )
    diagnosis = diagnosed(job, "importance", findings, bias, effective, [how], [detail])
    return Sample(points, values, log_density, effective, diagnosis)


def thinned(
    values: NDArray[np.float64], chains: int, draws: int
) -> tuple[Tensor, NDArray[np.float64], int]:
    """Which rows of chain-after-chain values to keep as `draws`, each column's ESS in those, and
    how many chains they make: the real ones if those are left equally long, and otherwise one."""
    count = len(values)
    effective = effective_size(torch.from_numpy(values).view(chains, count // chains, -1)).numpy()
    effective = effective.clip(max=draws) if 2 * draws < count else effective * draws / count
    keep = torch.linspace(0, count - 1, draws, dtype=torch.float64).round().long()
    return keep, effective, 1 if draws % chains else chains


def from_chains(job: Job, run: Run, earlier: Sequence[Finding]) -> tuple[Sample, list[Finding]]:
    """A run's draws, thinned as wanted, and what its checks add to the `earlier` findings."""
    density, draws, chains = job.density, job.options.draws, len(run.points)
    points, known = run.points.flatten(0, 1), None if run.values is None else run.values.flatten()
    if run.disagrees:
        # Among chains that disagree, some may be far from any mass.
        values = doubtful_outputs(density, points, job.seed(), known)
    else:
        values = density.outputs(points, job.seed())
    findings, unstable = chain_findings(density, run, values, earlier)

    keep, effective, laid_out = thinned(values, chains, draws)
    how = (
        f"The draws come from {chains} MCMC chains that started apart and passed their checks "
        f"(R-hat {run.rhat:.3f})."
    )
    detail = (
        f"The {chains} chains took {run.moves}, and one in {run.thinning:.1f} was kept; "
        f"{run.divergent_share:.2%} of trajectories diverged."
    )
    diagnosis = diagnosed(job, "mcmc", [*earlier, *findings], None, effective, [how], [detail])
    values = values if draws == len(values) else values[keep.numpy()]
    known = None if known is None else known[keep]
    sample = Sample(points[keep], values, known, effective, diagnosis, laid_out)
    return with_unstable(sample, unstable), findings


def with_unstable(sample: Sample, names: Iterable[str]) -> Sample:
    """The sample with these columns marked too."""
    report = sample.diagnosis
    unstable = list(dict.fromkeys([*report.unstable, *names]))
    return replace(sample, diagnosis=replace(report, unstable=unstable))
