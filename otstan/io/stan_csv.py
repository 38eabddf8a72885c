"""Draws as Stan CSV, with the config file through which cmdstanpy finds them."""

from __future__ import annotations

import json
import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from otstan import __version__
from otstan.io.files import PathLike, atomic, config_of
from otstan.targets.layout import Layout, variable_of

if TYPE_CHECKING:
    from otstan.checks.diagnosis import Diagnosis

# The release of CmdStan whose layout these files follow. cmdstanpy needs one to be named.
STAN_VERSION = {"major": "2", "minor": "37", "patch": "0"}
# Stan's name for draws without NUTS's columns, after which readers look for no adaptation.
ALGORITHM = "fixed_param"
FIGURES = 17
# Text is made for this many values at a time, which bounds its memory.
BLOCK_VALUES = 2**17


def write_chains(
    paths: list[Path],
    chains: list[tuple[NDArray[np.float64], NDArray[np.float64]]],
    layout: Layout,
    model: str,
    diagnosis: Diagnosis,
) -> None:
    """One file for each chain's `lp__` and values. None appears until all are complete."""
    model = safe_name(model)
    whole = (variable_of(column) in layout.integers for column in layout.columns)
    line = ",".join(["%r", *("%.0f" if is_whole else "%r" for is_whole in whole)]) + "\n"
    rows = max(1, BLOCK_VALUES // (1 + len(layout.headers)))
    with ExitStack() as files:
        for chain, (path, (lp, table)) in enumerate(zip(paths, chains, strict=True), 1):
            file = files.enter_context(atomic(path))
            file.write(_preamble(model, chain, len(table), diagnosis).encode())
            file.write((",".join(["lp__", *layout.headers]) + "\n").encode())
            for start in range(0, len(table), rows):
                part = slice(start, start + rows)
                block = np.column_stack([lp[part], table[part]]).tolist()
                file.write("".join(line % tuple(row) for row in block).encode())
            # cmdstanpy finds the last draw by the comments that follow it.
            file.write(_comments(["", *str(diagnosis).splitlines()]).encode("ascii", "replace"))
            file.flush()
            if config := config_of(path):
                text = json.dumps(_config(model, chain, len(table), path), indent=2)
                files.enter_context(atomic(config)).write(text.encode())


def safe_name(model: PathLike) -> str:
    return re.sub(r"[^\w-]", "_", str(model)) or "model"


def _preamble(model: str, chain: int, draws: int, diagnosis: Diagnosis) -> str:
    return _comments(
        [
            *(f"stan_version_{part} = {number}" for part, number in STAN_VERSION.items()),
            f"model = {model}_model",
            "method = sample",
            f"    num_samples = {draws}",
            # cmdstanpy 1 refuses a run with no warm-up.
            "    num_warmup = 1",
            # rstan cannot read `false`.
            "    save_warmup = 0",
            "    thin = 1",
            f"    algorithm = {ALGORITHM}",
            f"id = {chain}",
            f"otstan_version = {__version__}",
            f"otstan_verdict = {diagnosis.verdict}",
            f"otstan_method = {diagnosis.method}",
        ]
    )


def _config(model: str, chain: int, draws: int, path: Path) -> dict[str, Any]:
    sample = {"num_samples": draws, "num_warmup": 0, "algorithm": {"value": ALGORITHM}}
    return {
        **{f"stan_{part}_version": number for part, number in STAN_VERSION.items()},
        "model_name": f"{model}_model",
        "otstan_version": __version__,
        "method": {"value": "sample", "sample": sample},
        "id": chain,
        "output": {"file": path.name, "sig_figs": FIGURES},
    }


def _comments(lines: list[str]) -> str:
    return "".join(f"# {line}\n" for line in lines)
