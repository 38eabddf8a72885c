"""The embedded engine: stanli's interpreter, behind a `bridgestan.StanModel`."""

from __future__ import annotations

import json
import re
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import bridgestan
import numpy as np
import stanli

from otstan.stan import compiled, console, fusion
from otstan.stan.compiler import to_mir
from otstan.stan.mending import mended
from otstan.stan.mending.tuples import split_data
from otstan.stan.syntax import GENERATED, Source, parse

_Result = TypeVar("_Result")

# Off the main thread, stanli may have been loaded earlier and elsewhere.
_LOADING_THREAD = (
    threading.get_ident() if threading.current_thread() is threading.main_thread() else None
)
_DROPPED = re.compile(r"failed at every probe point \((.*?)\), so transformed", re.DOTALL)


class Built(NamedTuple):
    """A model, and how it was built."""

    model: bridgestan.StanModel
    mir: str
    data: str
    seed: int
    loops: bool
    fused: bool
    seconds: float
    """Of the quickest build."""


def native(built: Built, fast: bool = False, /, **switches: str) -> Any:
    """A copy as a `stanli.Model`, which has the samplers and the fast mode that the other lacks."""
    with fusion.building(fused=built.fused), fusion.switched(**switches):
        return _sampler(built.mir, built.data, built.seed, fast)


def load(text: str, data: str, seed: int) -> Built:
    data, usual = split_data(text, data), mended(text, refused=False)
    try:
        return _fastest(usual, data, seed)
    except RuntimeError:
        if (thorough := mended(text, refused=True)) == usual:
            raise
    return _fastest(thorough, data, seed)


def _fastest(text: str, data: str, seed: int) -> Built:
    source, usual = parse(text), to_mir(text)
    loops = fusion.has_loops(source)

    def built(mir: str, *, fused: bool) -> Built:
        with fusion.building(fused=fused):
            began, model = perf_counter(), _model(source, mir, data, seed)
            return Built(model, mir, data, seed, loops, fused, perf_counter() - began)

    # Generated quantities may not be run at trial points, so they are never fused.
    if not loops or source.blocks.get(GENERATED):
        return built(usual, fused=not loops)
    with suppress(RuntimeError):
        with fusion.switched(**fusion.NO_ISLANDS):
            plain = built(usual, fused=False)
        fused = built(to_mir(text, True) if fusion.has_recurrence(source) else usual, fused=True)
        results, wanted = (partial(fusion.with_outputs, b.model) for b in (fused, plain))
        if fusion.agree(results, wanted, plain.model.param_unc_num()):
            return fused._replace(seconds=plain.seconds)
    return built(usual, fused=False)


def _model(source: Source, mir: str, data: str, seed: int) -> bridgestan.StanModel:
    # Transformed data may need a stack. A model with notes prints them, so cannot borrow one.
    if not _has_stack() and "transformed data" in source.blocks:
        probe = _sampler(mir, data, seed)
        if not stanli._lib.stanli_warnings(probe._m):
            return with_stack(lambda: _open(mir, data, seed))
    notes: list[str] = []
    with console.listening(stanli._lib, notes.append):
        model = _open(mir, data, seed)
    # stanli drops the outputs that it cannot compute, and only prints that it did.
    if dropped := _DROPPED.search("".join(notes)):
        raise RuntimeError(f"stanli compile: {dropped[1]}")
    return model


def _open(mir: str, data: str, seed: int) -> bridgestan.StanModel:
    """As `stanli.bridgestan_model`, which would parse the JSON `data` and write it out again."""
    manifest = json.dumps({"build_id": stanli.build_id(), "mir": mir, "name": "model"})
    payload = f'{{"__stanli":{manifest}{"," if data != "{}" else ""}{data[1:]}'
    return open_library(str(stanli._runtime_lib_path()), payload, seed)


def _sampler(mir: str, data: str, seed: int, fast: bool = False) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "stanli", RuntimeWarning)
        return with_stack(lambda: stanli.Model(mir=mir, data=data, seed=seed, fast_math=fast))


def open_library(path: str, data: str, seed: int) -> bridgestan.StanModel:
    with warnings.catch_warnings(), compiled.loading():
        # stanli states one BridgeStan version, and every client that we allow can drive it.
        warnings.filterwarnings("ignore", "The version of the compiled model")
        return bridgestan.StanModel(path, data, seed=seed, warn=False, capture_stan_prints=False)


def _has_stack() -> bool:
    return threading.get_ident() == _LOADING_THREAD


@cache
def _printing_model() -> bridgestan.StanModel:
    return _open(to_mir('parameters { real x; } model { print("x"); target += x; }'), "{}", 0)


def with_stack(function: Callable[[], _Result]) -> _Result:
    """Call stanli's constructors and samplers safely from any thread.

    They crash without Stan's autodiff stack, which a thread has only if it loaded stanli or is in
    the middle of a log density. So other threads make the call from a model's `print`. stanli
    holds its print lock meanwhile, so `function` must not print.
    """
    if _has_stack():
        return function()
    outcome: Future[_Result] = Future()

    def run(_: str) -> None:
        if not outcome.done():
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

    model = _printing_model()
    with console.listening(stanli._lib, run):
        model.log_density(np.zeros(1))
    return outcome.result(timeout=0)
