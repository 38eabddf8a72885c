"""The embedded engine: stanli's interpreter, behind a `bridgestan.StanModel`."""

from __future__ import annotations

import json
import re
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, lru_cache
from typing import Any, TypeVar

import bridgestan
import numpy as np
import stanli

from otstan.errors import ProgramError
from otstan.stan import console, rewrite
from otstan.stan.program import Program
from otstan.stan.syntax import Source

_Built = TypeVar("_Built")

# Stan's compiler runs in one OCaml runtime, which is not known to be reentrant.
_COMPILER = threading.Lock()
# Off the main thread, stanli may have been loaded earlier and elsewhere.
_LOADING_THREAD = (
    threading.get_ident() if threading.current_thread() is threading.main_thread() else None
)
_EMPTY_INTEGERS = re.compile("int argument must be int data|integer argument is not integer-valued")
_DROPPED = re.compile(r"failed at every probe point \((.*?)\), so transformed", re.DOTALL)


@lru_cache(maxsize=128)
def to_mir(text: str) -> str:
    """Stan's intermediate form of a program, which all of its data sets and samplers share."""
    with _COMPILER:
        return str(stanli.stan_to_mir(text))


def check_syntax(program: Program) -> None:
    if not program.parsed.words:
        raise ProgramError(f"The Stan program '{program.label}' is empty.")
    if "\0" in program.text:
        raise ProgramError(f"'{program.label}' is a binary file, not a Stan program.")
    try:
        to_mir(program.text)
    except (RuntimeError, UnicodeError) as error:
        # Stan quotes a bad character by its first byte alone, which stanli fails to decode.
        raw = error.object if isinstance(error, UnicodeDecodeError) else None
        message = program.locate(raw.decode(errors="replace") if raw else str(error))
        named = "in '" in message
        raise ProgramError(message if named else f"In '{program.label}': {message}") from None


def _compiles(text: str) -> bool:
    try:
        to_mir(text)
    except RuntimeError:
        return False
    return True


def _build(text: str, construct: Callable[[str], _Built]) -> _Built:
    """Call `construct` on the program's MIR, working around stanli's known faults."""
    text = rewrite.with_explicit_truncation(text, _compiles)
    try:
        return construct(to_mir(text))
    except RuntimeError as error:
        if not _EMPTY_INTEGERS.search(str(error)):
            raise
    return construct(to_mir(rewrite.with_empty_guards(text)))


def load(text: str, data: str, seed: int) -> bridgestan.StanModel:
    def construct(mir: str) -> bridgestan.StanModel:
        # Transformed data may need a stack. A model with notes prints them, so cannot borrow one.
        if not _has_stack() and "transformed data" in Source(text).blocks:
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

    return _build(text, construct)


def load_sampler(text: str, data: str, seed: int) -> Any:
    """A `stanli.Model`, which has the samplers that a BridgeStan model lacks."""
    return _build(text, lambda mir: _sampler(mir, data, seed))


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
    with warnings.catch_warnings():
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
