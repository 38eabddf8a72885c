"""Models that the user has already built with BridgeStan or cmdstanpy."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import bridgestan

from otstan.errors import ArgumentError, ProgramError
from otstan.stan import console, engines
from otstan.stan.program import PathLike, Program


def engine_of(model: bridgestan.StanModel) -> str:
    return "embedded" if hasattr(model.stanlib, "stanli_build_id") else "compiled"


def check_arguments(model: bridgestan.StanModel, data: Any, engine: str) -> None:
    if data is not None:
        raise ArgumentError("A bridgestan.StanModel already holds its data, so pass no data.")
    if engine not in ("auto", engine_of(model)):
        raise ArgumentError(f"This StanModel runs on the {engine_of(model)} engine, not {engine}.")


def adopt(model: bridgestan.StanModel, threads: int) -> engines.Instance:
    console.attach(model.stanlib)
    safe = engine_of(model) == "embedded" or "STAN_THREADS=true" in model.model_info()
    return engines.adopt(model, threads if safe else 1)


def program_of(model: Any, include_paths: PathLike | Iterable[PathLike] | None) -> Program:
    """The program of a `cmdstanpy.CmdStanModel`, found along that model's include paths too."""
    if model.stan_file is None:
        raise ProgramError("This CmdStanModel has no Stan file. Build it with stan_file=.")
    options = getattr(model, "_compiler_options", model)  # They moved in cmdstanpy 2.
    own = getattr(options, "_stanc_options", {}).get("include-paths", [])
    own = own.split(",") if isinstance(own, str) else own
    given = [include_paths] if isinstance(include_paths, str | os.PathLike) else include_paths
    return Program.read(model.stan_file, [*(given or ()), *(f for f in own if Path(f).is_dir())])
