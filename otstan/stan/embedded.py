"""The embedded engine: stanli's interpreter, behind a `bridgestan.StanModel`."""

from __future__ import annotations

import json
import threading
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import bridgestan
import stanli

from otstan.errors import ProgramError
from otstan.stan import rewrite
from otstan.stan.program import Program

_Built = TypeVar("_Built")

# Stan's compiler runs in one OCaml runtime, which is not known to be reentrant.
_COMPILER = threading.Lock()
_EMPTY_INTEGERS = "int argument must be int data"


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


def build(text: str, construct: Callable[[str], _Built]) -> _Built:
    """Call `construct` on the program's MIR, working around the refusal of empty integer arrays."""
    try:
        return construct(to_mir(text))
    except RuntimeError as error:
        if _EMPTY_INTEGERS not in str(error):
            raise
    return construct(to_mir(rewrite.with_empty_guards(text)))


def load(text: str, data: str, seed: int) -> bridgestan.StanModel:
    """As `stanli.bridgestan_model`, which would parse the JSON `data` and write it out again."""

    def construct(mir: str) -> bridgestan.StanModel:
        manifest = json.dumps({"build_id": stanli.build_id(), "mir": mir, "name": "model"})
        payload = f'{{"__stanli":{manifest}{"," if data != "{}" else ""}{data[1:]}'
        return open_library(str(stanli._runtime_lib_path()), payload, seed)

    return build(text, construct)


def open_library(path: str, data: str, seed: int) -> bridgestan.StanModel:
    with warnings.catch_warnings():
        # stanli states one BridgeStan version, and every client that we allow can drive it.
        warnings.filterwarnings("ignore", "The version of the compiled model")
        return bridgestan.StanModel(path, data, seed=seed, warn=False, capture_stan_prints=False)
