"""The embedded engine's NUTS and Pathfinder.

These go through stanli's C interface. Its Python wrapper discards the unconstrained draws, and
would draw the transformed data again from the sampler's seed.
"""

from __future__ import annotations

import ctypes
import math
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import stanli

from otstan.errors import ProgramError
from otstan.stan import embedded, rewrite
from otstan.stan.engines import GENERATED, Instance
from otstan.stan.request import ELBO_DRAWS, EVALUATIONS_PER_TRANSITION, PATHS, Request
from otstan.targets.density import Chains

_LEAPFROGS = stanli.SAMPLER_COLUMNS.index("n_leapfrog__")
_DIVERGENT = stanli.SAMPLER_COLUMNS.index("divergent__")
_MESSAGE_BYTES = 4096

_ADDRESS, _INT = ctypes.c_void_p, ctypes.c_int
_OnIterate = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_double, _ADDRESS)
_run_path = ctypes.CFUNCTYPE(
    _INT,
    _ADDRESS,
    ctypes.c_uint32,
    _INT,
    _INT,
    *[_ADDRESS] * 4,
    _OnIterate,
    _ADDRESS,
    ctypes.c_char_p,
    ctypes.c_size_t,
)(("stanli_run_pathfinder", stanli._lib))


def load(instance: Instance) -> Any:
    """A `stanli.Model` without generated quantities, or None if stanli refuses the program."""
    assert (recipe := instance.recipe)
    try:
        if (built := instance.without_generated.built) is None:
            text = rewrite.without_blocks(recipe.text, GENERATED)
            built = embedded.load(text, recipe.data.json(), recipe.seed)
        return embedded.native(built)
    except RuntimeError:
        return None


def _settings(request: Request) -> tuple[Any, Any, list[Any]]:
    """stanli's two records of options, and the arrays that they point into."""
    options, metric = stanli._SampleOpts(), stanli._MetricOpts()
    stanli._lib.stanli_sample_opts_init(ctypes.byref(options))
    stanli._lib.stanli_metric_opts_init(ctypes.byref(metric))
    options.seed, options.chains = request.seed, request.chains
    options.warmup, options.samples = request.iter_warmup, request.iter_sampling
    options.delta, options.max_depth = request.adapt_delta, request.max_treedepth
    # Every transition is kept, so that its evaluations can be counted.
    options.save_warmup, options.thin = 1, 1
    options.num_threads = min(request.parallel_chains, request.chains)
    metric.metric = stanli._METRICS.index(request.metric)
    metric.step_size, metric.adapt_engaged = request.step_size, request.adapt_engaged
    arrays = []
    if request.starts is not None:
        arrays.append(np.ascontiguousarray(request.starts))
        options.inits = stanli._dptr(arrays[-1])
    if request.inv_metric is not None:
        arrays.append(np.stack([request.inv_metric] * request.chains).copy(order="C"))
        metric.inv_metric = stanli._dptr(arrays[-1])
    return options, metric, arrays


def nuts(model: Any, request: Request) -> Chains:
    options, metric, _borrowed = _settings(request)
    shape = request.chains, request.iter_warmup + request.iter_sampling
    points = np.empty((*shape, model.n_unconstrained))
    statistics = np.zeros((*shape, len(stanli.SAMPLER_COLUMNS)))
    began = perf_counter()
    deadline = began + (request.timeout or math.inf)
    interrupted, message = ctypes.c_int(0), ctypes.create_string_buffer(_MESSAGE_BYTES)
    with stanli._InterruptWatch() as watch:
        poll = stanli._SamplePollCallback(lambda _: watch.tripped or perf_counter() > deadline)
        run = partial(
            stanli._lib.stanli_sample_multi_metric,
            model._m,
            ctypes.byref(options),
            ctypes.byref(metric),
            0,
            stanli._dptr(points),
            stanli._dptr(statistics),
            None,
            stanli._SampleProgressCallback(),
            None,
            poll,
            None,
            ctypes.byref(interrupted),
            (stanli._SampleReport * request.chains)(),
            message,
            len(message),
        )
        # Parallel chains get threads of their own, with stacks.
        failed = run() if options.num_threads > 1 else embedded.with_stack(run)
    if watch.tripped:
        watch.raise_interrupt()
    if interrupted.value:
        raise ProgramError(f"NUTS did not finish within its timeout of {request.timeout} s.")
    if failed:
        raise ProgramError(f"NUTS failed: {message.value.decode(errors='replace').strip()}")
    return Chains(
        points[:, request.iter_warmup :: request.thin].copy(),
        int(statistics[:, request.iter_warmup :, _DIVERGENT].sum()),
        int((statistics[:, :, _LEAPFROGS] + EVALUATIONS_PER_TRANSITION).sum()),
        perf_counter() - began,
        "the embedded engine's NUTS",
    )


def pathfinder(model: Any, seed: int, draws: int) -> Chains:
    """stanli runs one path at a time, so the paths are pooled here by their importance weights.

    It does not report the extra evaluations of its line searches, so the count is a lower bound.
    """
    points = np.empty((PATHS, draws, model.n_unconstrained))
    log_p, log_q = np.full((2, PATHS, draws), np.nan)
    message, iterates = ctypes.create_string_buffer(_MESSAGE_BYTES), []
    count = _OnIterate(lambda iterate, *_: iterates.append(iterate))

    def follow(path: int) -> None:
        summary = np.empty(4)  # Pareto k, the chosen iterate, its ELBO, milliseconds
        addresses = (
            array.ctypes.data for array in (points[path], log_p[path], log_q[path], summary)
        )
        if _run_path(
            model._m, seed, path + 1, draws, *addresses, count, None, message, len(message)
        ):
            log_p[path] = np.nan

    began = perf_counter()
    for path in range(PATHS):
        # ctypes would swallow a KeyboardInterrupt in the callback.
        with stanli._InterruptWatch() as watch:
            embedded.with_stack(partial(follow, path))
        if watch.tripped:
            watch.raise_interrupt()
    sound = np.isfinite(log_p) & np.isfinite(log_q)
    if not sound.any():
        raise ProgramError(f"Pathfinder failed: {message.value.decode(errors='replace').strip()}")
    # The largest log weights after Gumbel noise are a weighted sample without replacement.
    rng = np.random.default_rng(seed)
    keys = log_p[sound] - log_q[sound] + rng.gumbel(size=sound.sum())
    chosen = rng.permutation(np.argsort(-keys)[:draws])
    scored = np.count_nonzero(~np.isnan(log_p).all(axis=1)) * max(draws - ELBO_DRAWS, 0)
    evaluations = len(iterates) + ELBO_DRAWS * np.count_nonzero(iterates) + scored
    sampler = "the embedded engine's Pathfinder"
    return Chains(points[sound][chosen][None], 0, int(evaluations), perf_counter() - began, sampler)
