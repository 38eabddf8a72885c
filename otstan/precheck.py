"""The command's checks that need no torch, so that a mistake is reported at once."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otstan import startup
from otstan.errors import ArgumentError
from otstan.io.files import as_path, check_writable, config_of

if TYPE_CHECKING:
    from otstan.stan import Program

LEAST = {"draws": 1, "seed": 0, "threads": 1, "search": 0, "max_evaluations": 1}


def check_counts(arguments: Namespace) -> None:
    for name, least in LEAST.items():
        if (value := getattr(arguments, name, None)) is not None and value < least:
            flag = "--" + name.replace("_", "-")
            raise ArgumentError(f"{flag} must be at least {least}, but is {value}.")


def check_saved(path: str) -> None:
    """See that a file is a saved fit of a version that can be opened."""
    startup.load("io.archive")
    from otstan.io.archive import opened

    with opened(path):
        pass


def checked_model(arguments: Namespace) -> tuple[Program, Mapping[str, Any]]:
    """The program and data to fit. They are read only here, since either may come by a pipe."""
    startup.load("stan.data")
    from otstan.stan import check_data, check_nuts_options, read_file

    check_nuts_options(dict(arguments.nuts or ()))
    program, data = checked_program(arguments), read_file(arguments.data)
    # The data of a discrete parameter are its levels, which the fit supplies.
    if not (arguments.discrete or arguments.ordinal):
        check_data(program, data)
    return program, data


def checked_program(arguments: Namespace) -> Program:
    startup.load("stan.data")
    from otstan.stan import Program, check_syntax

    program = Program.read(arguments.model, arguments.include_paths)
    check_syntax(program)
    blocks = ["parameters", "transformed parameters", "generated quantities"]
    known = [declared.name for block in blocks for declared in program.declarations(block)]
    # A discrete parameter is declared among the data.
    data = [declared.name for declared in program.declarations("data")]
    for name in arguments.vars or ():
        if re.split(r"[\[.]", name)[0].strip() not in known + data:
            raise ArgumentError(f"There is no '{name}'. The variables are: {', '.join(known)}.")
    return program


def inputs_of(arguments: Namespace) -> list[str]:
    # A saved fit may be replaced by the one that it starts, since it is read first.
    starts = [start for start in arguments.warm_start or () if start != arguments.save]
    named = [arguments.model, arguments.data, getattr(arguments, "twin", None)]
    return [*filter(None, named), *(arguments.inits or ()), *starts]


def check_outputs(inputs: list[str], arguments: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    named = [(flag, getattr(arguments, flag, None)) for flag in ("output", "save", "plot")]
    outputs = [(flag, path) for flag, path in named if path is not None]
    if arguments.output is not None and (config := config_of(arguments.output)):
        outputs.append(("output", str(config)))
    taken = [(path, "an input") for path in inputs if path]
    for flag, path in outputs:
        for other, role in taken:
            if _same_file(as_path(path), as_path(other)):
                raise ArgumentError(f"--{flag} would overwrite '{other}', which is {role}.")
        check_writable(path)
        taken.append((path, f"written by --{flag}"))


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second) and first.is_file()
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
