"""Which ways of running Stan work on this machine."""

from __future__ import annotations

import bridgestan
import numpy as np
import stanli

from otstan.errors import OtstanError, ProgramError
from otstan.stan import cmdstan, compiled, engines
from otstan.stan.data import Data
from otstan.stan.program import Program

_PROBE = Program("probe", "parameters { real x; } model { target += -x ^ 2; }")


def engine_report() -> list[tuple[str, bool, str]]:
    """Name, whether it works, and its version or how to get it. Nothing is compiled."""
    return [
        ("embedded engine", *_embedded()),
        ("compiled engine", *_compiled()),
        ("CmdStan", *_cmdstan()),
    ]


def install_compiled() -> None:
    """Get the compiled engine, and prove it on a test program."""
    compiled.install(_PROBE.text)
    _prove("compiled")


def _built(program: Program, engine: str) -> bridgestan.StanModel:
    return engines.build(engines.Recipe(program, Data({}, {}), engine, 0, 1)).batch.model


def _prove(engine: str) -> None:
    value, gradient = _built(_PROBE, engine).log_density_gradient(np.array([3.0]))
    if (value, gradient[0]) != (-9, -6):
        raise ProgramError(f"The {engine} engine gives a wrong density for a test program.")


def _embedded() -> tuple[bool, str]:
    try:
        _prove("embedded")
    except OtstanError as error:
        return False, f"{error} Reinstall it with `pip install --force-reinstall stanli`."
    return True, f"stanli {stanli.__version__}"


def _compiled() -> tuple[bool, str]:
    if reason := compiled.missing():
        return False, f"{reason}. {compiled.HOW_TO_GET}"
    return True, f"BridgeStan {bridgestan.__version__} in {compiled.source_folder()}"


def _cmdstan() -> tuple[bool, str]:
    home = cmdstan.folder()
    if home is None:
        return False, f"Not installed, so NUTS runs on the embedded engine. {cmdstan.HOW_TO_GET}"
    import cmdstanpy

    return True, f"CmdStan {'.'.join(map(str, cmdstanpy.cmdstan_version() or ()))} in {home}"
