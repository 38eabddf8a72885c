"""`otstan.fit`: from a program and its data to draws with a verdict."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from otstan.climb import Solution
from otstan.errors import ArgumentError
from otstan.job import Job
from otstan.keywords import explaining_keywords
from otstan.maps.matching import DENSE_LIMIT
from otstan.options import Convex, Options, check_size, checked_options, whole_number
from otstan.pipeline import solve
from otstan.placement import automatic_device
from otstan.posterior import solved, warn_about
from otstan.result import Fit, posterior_of
from otstan.sampling.sampler import Sampler
from otstan.stan import StanDensity, check_nuts_options, open_model, read_inits
from otstan.targets.density import Density
from otstan.targets.torch_target import Target, TorchDensity
from otstan.training.earlier import Match, handed_on

WARM_STARTS = ("auto", "optimize", "nuts", "pathfinder")
# The Euclidean geometry needs a dense matrix square root.
EUCLIDEAN_LIMIT = 8 * DENSE_LIMIT


@explaining_keywords
def fit(
    model: Any,
    data: Any = None,
    *,
    draws: int = 4000,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    inits: Any = None,
    include_paths: Any = None,
    max_evaluations: int | None = None,
    nuts: Mapping[str, Any] | None = None,
    warm_start: Any = "auto",
    family: str | Convex = "auto",
    geometry: str = "whitened",
    correct: bool = True,
    search: int | None = None,
    engine: str = "auto",
    device: str | torch.device = "auto",
    discrete: Any = None,
    labels: Any = None,
) -> Fit:
    """Fit a convex transport map to a posterior, and draw from it.

    `model` is the path of a Stan program, a `bridgestan.StanModel`, a `cmdstanpy.CmdStanModel`,
    an `otstan.Model` or an `otstan.Target`. `data` is a JSON path or a mapping. No other argument
    is needed; all are described in docs/api.md. Read `fit.diagnose()` before using the draws.
    """
    options = checked_options(
        draws=draws,
        seed=seed,
        inits=_read_inits(inits),
        max_evaluations=max_evaluations,
        nuts=nuts,
        warm_start=warm_start,
        family=family,
        geometry=geometry,
        correct=correct,
        search=search,
        device=device,
    )
    check_nuts_options(options.nuts)
    solver: Callable[[Job], Solution] = solve
    if discrete is not None or labels is not None:
        from otstan.discrete import open_discrete

        if options.family == "conditional":
            raise ArgumentError("family='conditional' is for continuous parameters alone.")
        if isinstance(model, Target):
            raise ArgumentError("discrete= and labels= need a Stan program, not a Target.")
        opened = partial(
            open_target,
            model,
            options=options,
            engine=engine,
            include_paths=include_paths,
            threads=threads,
        )
        density, solver = open_discrete(opened, data, options, discrete=discrete, labels=labels)
    else:
        density = open_target(model, data, options, engine, include_paths, threads)
    if device == "auto":
        target = model if isinstance(model, Target) else None
        options = replace(options, device=automatic_device(density.dim, options.draws, target))
    options = replace(options, warm_start=_warm_start(warm_start, density, options))
    posterior = solved(density, options, solver, progress=progress)
    warn_about(posterior)
    return Fit(posterior)


def _read_inits(inits: Any) -> Any:
    """As in cmdstanpy, a start may be given as the path of a JSON file."""
    if isinstance(inits, list | tuple):
        return [_read_inits(one) for one in inits]
    return read_inits(inits) if isinstance(inits, str | os.PathLike) else inits


def open_target(
    model: Any, data: Any, options: Options, engine: str, include_paths: Any, threads: int | None
) -> Density:
    threads = None if threads is None else whole_number("threads", threads)
    density: Density
    if isinstance(model, Target):
        if data is not None:
            raise ArgumentError("A Target takes no data: its function holds them.")
        density = TorchDensity(model)
    else:
        stan_seed = options.seed % 2**31
        density = open_model(
            model, data, engine=engine, include_paths=include_paths, threads=threads, seed=stan_seed
        )
    check_size(options.draws, len(density.layout.headers), density.dim)
    if options.geometry == "euclidean" and density.dim > EUCLIDEAN_LIMIT:
        raise ArgumentError(f"The Euclidean geometry is limited to {EUCLIDEAN_LIMIT:,} parameters.")
    return density


def _warm_start(source: Any, density: Density, options: Options) -> Any:
    """A name from WARM_STARTS, an `Earlier`, or unconstrained draws."""
    if isinstance(source, str) and source in WARM_STARTS:
        return source
    if isinstance(source, Fit):
        earlier = posterior_of(source)
        if not isinstance(earlier.sampler, Sampler):
            raise ArgumentError("A fit with discrete parameters cannot start another.")
        match = Match.of(earlier.density, density, options.device)
        points = earlier.sample.points.to(options.device)
        return handed_on(earlier.sampler.to(options.device), points, match)
    if isinstance(source, str) and not source.endswith(".csv") and not os.path.exists(source):
        raise ArgumentError(
            f"warm_start must be one of {', '.join(map(repr, WARM_STARTS))}, a cmdstanpy fit, "
            f"Stan CSV paths or an earlier fit, but is {source!r}."
        )
    if not isinstance(density, StanDensity):
        raise ArgumentError("Only a Stan program can start from Stan's draws.")
    return density.read_draws(source)
