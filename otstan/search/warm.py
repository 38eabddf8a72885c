"""Draws from Stan's own samplers, as a start for the map."""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.errors import ArgumentError, ProgramError
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.targets.density import Chains

WARM_NUTS = {"chains": 4, "iter_warmup": 300, "iter_sampling": 250}
PATHFINDER_DRAWS = 1000


def _flat(job: Job, chains: Chains) -> Tensor:
    return torch.from_numpy(chains.points).flatten(0, 1).to(job.options.device)


def warm_draws(job: Job) -> Tensor | None:
    """The unconstrained draws that the user's `warm_start` asks for, if any."""
    source, density = job.options.warm_start, job.density
    if isinstance(source, Tensor):
        return source.to(job.options.device)
    if not isinstance(source, str) or source not in ("nuts", "pathfinder"):
        return None
    if job.options.max_evaluations is not None:
        raise ArgumentError(
            f"warm_start={source!r} cannot be stopped at max_evaluations. Leave one of them out."
        )
    with job.stage("warm start"):
        if source == "nuts":
            given = [density.initial_point(values, job.seed()) for values in job.options.inits]
            settings = {**WARM_NUTS, **job.options.nuts}
            starts = torch.stack(given).repeat(settings["chains"], 1) if given else None
            chains = density.nuts(job.seed(), settings, starts=starts, prefer_cmdstan=True)
        else:
            chains = density.pathfinder(job.seed(), PATHFINDER_DRAWS)
    if chains is None:
        raise ArgumentError(
            f"warm_start={source!r} needs a Stan program that an engine can sample."
        )
    job.notes.append(f"The map was started from the draws of {chains.sampler}.")
    return _flat(job, chains)


def rescue_draws(job: Job, near: tuple[TransportMap, Pool] | None) -> Tensor | None:
    """A short NUTS run, from a map's draws and metric, or else from Stan's own starts.

    It uses the embedded engine, which needs no compilation. None if NUTS cannot run.
    """
    options, starts, covariance = {**WARM_NUTS, **job.options.nuts}, None, None
    if near is not None:
        gaussian, pool = near
        starts = pool.points[pool.log_weights >= pool.log_weights.median()]
        if options.setdefault("metric", "dense_e") == "dense_e":
            covariance = gaussian.scale @ gaussian.scale.mT
    with job.stage("warm start"), suppress(ProgramError):
        chains = job.density.nuts(job.seed(), options, starts=starts, covariance=covariance)
        if chains is not None:
            job.notes.append(f"The map was started again, from the draws of {chains.sampler}.")
            return _flat(job, chains)
    return None
