"""A set of draws with its verdict, from each of the three methods."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.job import Job
from otstan.targets.density import Density
from otstan.trust import sentences
from otstan.trust.audit import LARGEST_LEAK, Audit
from otstan.trust.convergence import effective_size
from otstan.trust.diagnosis import Diagnosis, Method, Verdict
from otstan.trust.mcmc import LARGEST_RHAT, Run
from otstan.trust.resample import effective_draws
from otstan.trust.tails import explored, heavy_tails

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


def diagnosed(
    job: Job,
    verdict: Verdict,
    method: Method,
    effective: NDArray[np.float64],
    reasons: list[str],
    advice: list[str] | None = None,
    *,
    details: Iterable[str] = (),
) -> Diagnosis:
    parameters = effective[: job.density.layout.generated_start]
    ess = float(parameters.min()) if len(parameters) else float(job.options.draws)
    return Diagnosis(
        verdict, method, ess, reasons, advice or [], list(job.notes), [], list(details)
    )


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


def map_outputs(job: Job, points: Tensor, bias: Audit | None) -> NDArray[np.float64]:
    """Outputs of the map's own draws, which need no density if the audit saw none go astray."""
    if bias is not None and bias.stray <= LARGEST_LEAK:
        return job.density.outputs(points, job.seed())
    return doubtful_outputs(job.density, points, job.seed())


def chain_outputs(job: Job, run: Run) -> NDArray[np.float64]:
    """Outputs of all of a run's draws. Among chains that disagree, some may be far from mass."""
    points = run.points.flatten(0, 1)
    if run.rhat <= LARGEST_RHAT:
        return job.density.outputs(points, job.seed())
    return doubtful_outputs(job.density, points, job.seed(), run.values.flatten())


def _about_bias(job: Job, bias: Audit | None) -> list[str]:
    return [] if bias is None or job.inner else sentences.about_bias(bias, job.density.layout)


def _bias_details(job: Job, bias: Audit | None) -> list[str]:
    return [] if bias is None or job.inner else sentences.bias_details(bias, job.density.layout)


def _map_details(job: Job, bias: Audit | None) -> list[str]:
    return [] if job.inner else [sentences.map_details(bias, job.options.draws)]


def from_map(
    job: Job,
    points: Tensor,
    bias: Audit | None,
    doubts: list[str],
    advice: list[str],
    vouched: bool,
) -> Sample:
    """The map's own draws, with whichever verdict they have earned."""
    layout, details = job.density.layout, _bias_details(job, bias)
    values = map_outputs(job, points, bias)
    if bias is None or not bias.passes() or not vouched or doubts:
        effective = np.zeros(len(layout.headers))
        advice = advice or [sentences.ALLOW_CORRECTION]
        biased = [] if bias is None or bias.passes() else _about_bias(job, bias)
        reasons = doubts or biased or [sentences.NOT_COVERED]
        diagnosis = diagnosed(job, "unreliable", "map", effective, reasons, advice, details=details)
    else:
        effective = bias.effective(len(points), len(layout.headers)).cpu().numpy()
        details += [sentences.PROBES_PASSED] if job.density.dim else []
        diagnosis = diagnosed(
            job, "good", "map", effective, _about_bias(job, bias), details=details
        )
    return Sample(points, values, None, effective, diagnosis)


def from_pool(
    job: Job, points: Tensor, log_density: Tensor, chosen: Tensor, size: int, bias: Audit | None
) -> Sample:
    """Resampled draws. `chosen` holds their indices in a pool of this size."""
    values = job.density.outputs(points, job.seed())
    effective = effective_draws(chosen.cpu(), torch.from_numpy(values)).numpy()
    reasons = [sentences.about_resampling(bias)]
    details = [
        *_bias_details(job, bias),
        *_map_details(job, bias),
        sentences.resampling_details(size, 1 - len(chosen.unique()) / len(chosen)),
    ]
    diagnosis = diagnosed(job, "corrected", "importance", effective, reasons, details=details)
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


def from_chains(job: Job, run: Run, values: NDArray[np.float64], setbacks: list[str]) -> Sample:
    """A run's draws, whose outputs are `values`, thinned as wanted."""
    draws, chains, points = job.options.draws, len(run.points), run.points.flatten(0, 1)
    keep, effective, laid_out = thinned(values, chains, draws)
    reasons = [sentences.about_chains(run, values, job.density.layout)]
    details = [*setbacks, sentences.about_run(run)]
    if run.faults:
        # Why the map was given up matters to the user only where it may be why the chains failed.
        apart = [s for s in setbacks if s in (sentences.STRAY_MASS, sentences.MANY_PEAKS)]
        advice = sentences.against_divergence(job.density, run.kernel) if run.divergent else []
        if run.disagrees and (apart or len(run.kernel.metric.parts) > 1):
            advice.append(sentences.JOIN_MODES)
        advice = [*(advice or [sentences.IDENTIFY]), sentences.COMPARE]
        reasons = apart + reasons
        diagnosis = diagnosed(
            job, "unreliable", "mcmc", effective, reasons, advice, details=details
        )
    else:
        details += _map_details(job, None)
        diagnosis = diagnosed(job, "corrected", "mcmc", effective, reasons, details=details)
    log_density = run.values.flatten()[keep]
    kept = values if draws == len(values) else values[keep.numpy()]
    return Sample(points[keep], kept, log_density, effective, diagnosis, laid_out)


def judge_tails(
    job: Job, sample: Sample, values: NDArray[np.float64], chains: int, earlier: str
) -> tuple[Sample, str]:
    """Find the unstable columns of MCMC draws, and refuse the draws if the chains did not explore
    a parameter's wild tail.

    `values` holds every draw that was made, and `earlier` the reason for any refusal so far, which
    a luckier run does not undo. Also returns the reason that now stands.
    """
    report, layout = sample.diagnosis, job.density.layout
    if report.verdict == "unreliable":
        return sample, earlier
    tails = heavy_tails(values, layout)
    wild = (tail for tail in tails if tail.wild and tail.column < layout.parameter_count)
    unexplored = [tail.name for tail in wild if not explored(tail, values, chains)]
    refusal = sentences.about_unexplored(unexplored) if unexplored else earlier
    if refusal:
        reasons, advice = [refusal], [sentences.LIGHTEN_TAILS]
        report = replace(report, verdict="unreliable", reasons=reasons, advice=advice)
    return with_unstable(replace(sample, diagnosis=report), [t.name for t in tails]), refusal


def with_unstable(sample: Sample, names: Iterable[str]) -> Sample:
    """The sample with these columns marked too."""
    report = sample.diagnosis
    unstable = list(dict.fromkeys([*report.unstable, *names]))
    return replace(sample, diagnosis=replace(report, unstable=unstable))
