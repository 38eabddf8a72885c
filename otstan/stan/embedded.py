"""The embedded engine: stanli's interpreter, behind a `bridgestan.StanModel`."""

from __future__ import annotations

import json
import re
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, TypeVar

import bridgestan
import numpy as np
import stanli

from otstan.stan import compiled, console
from otstan.stan.compiler import to_mir
from otstan.stan.mending import mended
from otstan.stan.mending.tuples import split_data
from otstan.stan.syntax import parse

_Built = TypeVar("_Built")

# Off the main thread, stanli may have been loaded earlier and elsewhere.
_LOADING_THREAD = (
    threading.get_ident() if threading.current_thread() is threading.main_thread() else None
)
_DROPPED = re.compile(r"failed at every probe point \((.*?)\), so transformed", re.DOTALL)


def _build(text: str, data: str, construct: Callable[[str, str], _Built]) -> _Built:
    """Call `construct` on the mended program's MIR and its data."""
    data, usual = split_data(text, data), mended(text, refused=False)
    try:
        return construct(to_mir(usual), data)
    except RuntimeError:
        if (thorough := mended(text, refused=True)) == usual:
            raise
    return construct(to_mir(thorough), data)


def load(text: str, data: str, seed: int) -> bridgestan.StanModel:
    def construct(mir: str, data: str) -> bridgestan.StanModel:
        # Transformed data may need a stack. A model with notes prints them, so cannot borrow one.
        if not _has_stack() and "transformed data" in parse(text).blocks:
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

    return _build(text, data, construct)


def load_sampler(text: str, data: str, seed: int) -> Any:
    """A `stanli.Model`, which has the samplers that a BridgeStan model lacks."""
    return _build(text, data, lambda mir, data: _sampler(mir, data, seed))


def _open(mir: str, data: str, seed: int) -> bridgestan.StanModel:
    """As `stanli.bridgestan_model`, which would parse the JSON `data` and write it out again."""
    manifest = json.dumps({"build_id": stanli.build_id(), "mir": mir, "name": "model"})
    payload = f'{{"__stanli":{manifest}{"," if data != "{}" else ""}{data[1:]}'
    return open_library(str(stanli._runtime_lib_path()), payload, seed)


def _sampler(mir: str, data: str, seed: int) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "stanli", RuntimeWarning)
        return with_stack(lambda: stanli.Model(mir=mir, data=data, seed=seed))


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


def with_stack(function: Callable[[], _Built]) -> _Built:
    """Call stanli's constructors and samplers safely from any thread.

    They crash without Stan's autodiff stack, which a thread has only if it loaded stanli or is in
    the middle of a log density. So other threads make the call from a model's `print`. stanli
    holds its print lock meanwhile, so `function` must not print.
    """
    if _has_stack():
        return function()
    outcome: Future[_Built] = Future()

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
