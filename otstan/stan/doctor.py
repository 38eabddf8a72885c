"""Which ways of running Stan work on this machine."""

from __future__ import annotations

import bridgestan
import stanli
import torch

from otstan.errors import OtstanError
from otstan.stan import cmdstan, compiled
from otstan.stan.density import open_model
from otstan.stan.program import Program

_PROBE = Program("probe", "parameters { real x; } model { target += -x ^ 2; }")


def engine_report() -> list[tuple[str, bool, str]]:
    """Name, whether it works, and its version or how to get it. Nothing is compiled."""
    return [
        ("embedded engine", *_embedded()),
        ("compiled engine", *_compiled()),
        ("CmdStan", *_cmdstan()),
    ]


def _embedded() -> tuple[bool, str]:
    advice = "Reinstall it with `pip install --force-reinstall stanli`."
    try:
        value = open_model(_PROBE, engine="embedded")(torch.tensor([[3.0]], dtype=torch.float64))
    except OtstanError as error:
        return False, f"{error} {advice}"
    if value.item() != -9:
        return False, f"stanli gives a wrong density. {advice}"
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
