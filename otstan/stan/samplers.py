"""The choice between CmdStan's samplers and the embedded engine's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from otstan.errors import ArgumentError, BudgetExhausted, ProgramError
from otstan.stan import cmdstan, embedded_samplers
from otstan.stan.engines import Instance
from otstan.stan.options import check_nuts_options
from otstan.stan.request import Request
from otstan.stan.rows import Array
from otstan.targets.density import Chains

# Even a standard normal needs about three leapfrog steps a transition.
LEAST_TREE_DEPTH = 2


def plan_nuts(
    dim: int,
    seed: int,
    options: Mapping[str, Any],
    *,
    threads: int,
    starts: Array | None,
    covariance: Array | None,
    budget: float,
) -> Request:
    names = {field.name for field in fields(Request)}
    chosen = {name: value for name, value in check_nuts_options(options).items() if name in names}
    dense = covariance is not None and covariance.ndim == 2
    request = Request(seed % 2**32, threads, None, None)
    request = replace(request, **{"metric": "dense_e" if dense else "diag_e", **chosen})
    if starts is not None:
        if len(starts) == 0:
            raise ArgumentError("NUTS needs at least one starting point.")
        request = replace(request, starts=starts[np.arange(request.chains) % len(starts)])
    if covariance is not None and request.metric != "unit_e":
        if covariance.shape not in ((dim,), (dim, dim)):
            raise ArgumentError(f"The metric needs shape ({dim},) or ({dim}, {dim}).")
        # np.diag turns a matrix into its diagonal, and a diagonal into its matrix.
        metric = covariance if dense == (request.metric == "dense_e") else np.diag(covariance)
        request = replace(request, inv_metric=np.array((metric + metric.T) / 2, dtype=np.float64))
    request = replace(request, adapt_engaged=request.adapt_engaged and request.iter_warmup > 0)
    return _within(request, budget)


def _within(request: Request, budget: float) -> Request:
    """A run cannot be stopped at a count, but a transition costs at most 2^depth evaluations."""
    allowance = budget / (request.chains * (request.iter_warmup + request.iter_sampling))
    if allowance >= 2**request.max_treedepth:
        return request
    if allowance < 2**LEAST_TREE_DEPTH:
        raise BudgetExhausted
    return replace(request, max_treedepth=int(math.log2(allowance)))


def nuts(instance: Instance, request: Request, prefer_cmdstan: bool) -> Chains | None:
    recipe = instance.recipe
    if recipe is None:
        return None
    if prefer_cmdstan and cmdstan.usable(recipe):
        return cmdstan.nuts(instance, recipe, request)
    if sampler := embedded_samplers.load(instance):
        return embedded_samplers.nuts(sampler, request)
    return cmdstan.nuts(instance, recipe, request) if cmdstan.usable(recipe) else None


def pathfinder(instance: Instance, seed: int, draws: int) -> Chains:
    recipe = instance.recipe
    if recipe is None or instance.batch.dim == 0:
        raise ProgramError("Pathfinder needs a program with parameters.")
    if cmdstan.usable(recipe):
        return cmdstan.pathfinder(instance, recipe, seed % 2**32, draws)
    if sampler := embedded_samplers.load(instance):
        return embedded_samplers.pathfinder(sampler, seed % 2**32, draws)
    raise ProgramError(f"Pathfinder on this program needs CmdStan. {cmdstan.HOW_TO_GET}")
