"""The embedded engine's NUTS and Pathfinder.

These go through stanli's C interface. Its Python wrapper discards the unconstrained draws, and
would draw the transformed data again from the sampler's seed.
"""

from __future__ import annotations

import ctypes
import math
import warnings
from time import perf_counter
from typing import Any

import numpy as np
import stanli

from otstan.errors import ProgramError
from otstan.stan import embedded, rewrite
from otstan.stan.engines import GENERATED, Recipe
from otstan.stan.request import EVALUATIONS_PER_TRANSITION, Request, Stopped
from otstan.targets.density import Chains

_LEAPFROGS = stanli.SAMPLER_COLUMNS.index("n_leapfrog__")
_DIVERGENT = stanli.SAMPLER_COLUMNS.index("divergent__")
_MESSAGE_BYTES = 4096


def load(recipe: Recipe) -> Any:
    """A `stanli.Model`, or None if stanli refuses the program."""
    text, data = rewrite.without_blocks(recipe.text, GENERATED), recipe.data.json()
    try:
        with warnings.catch_warnings():
            # stanli's notes on its own speed ask nothing of the user.
            warnings.simplefilter("ignore", RuntimeWarning)
            return embedded.build(text, lambda m: stanli.Model(mir=m, data=data, seed=recipe.seed))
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

    def spent() -> int:
        steps = statistics[:, :, _LEAPFROGS]
        return int(steps.sum() + EVALUATIONS_PER_TRANSITION * np.count_nonzero(steps))

    def late() -> bool:
        return perf_counter() - began > (request.timeout or math.inf)

    def over() -> bool:
        return request.budget < math.inf and spent() > request.budget

    interrupted, message = ctypes.c_int(0), ctypes.create_string_buffer(_MESSAGE_BYTES)
    with stanli._InterruptWatch() as watch:
        poll = stanli._SamplePollCallback(lambda _: watch.tripped or late() or over())
        failed = stanli._lib.stanli_sample_multi_metric(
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
    if watch.tripped:
        watch.raise_interrupt()
    if interrupted.value and late():
        raise ProgramError(f"NUTS did not finish within its timeout of {request.timeout} s.")
    if interrupted.value:
        raise Stopped(spent())
    if failed:
        raise ProgramError(f"NUTS failed: {message.value.decode(errors='replace').strip()}")
    return Chains(
        points[:, request.iter_warmup :: request.thin].copy(),
        int(statistics[:, request.iter_warmup :, _DIVERGENT].sum()),
        spent(),
        perf_counter() - began,
        "the embedded engine's NUTS",
    )
