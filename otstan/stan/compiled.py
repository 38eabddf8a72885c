"""The compiled engine: BridgeStan's C++ build of a program."""

from __future__ import annotations

import os
import platform
import shutil
from pathlib import Path

import bridgestan
from bridgestan.download import CURRENT_BRIDGESTAN

from otstan.errors import ProgramError
from otstan.stan.cache import cached_build

MAKE_ARGUMENTS = ("STAN_THREADS=true",)
# The end of a compiler's output holds the error; the start is pages of commands.
LOG_TAIL = 2000

HOW_TO_GET = (
    "It needs make, a C++ compiler and BridgeStan's source. Download the source once with "
    '`python -c "import bridgestan.compile as c; c.get_bridgestan_path()"`, '
    "or set BRIDGESTAN to a folder that holds it."
)


def source_folder() -> Path:
    return Path(os.environ.get("BRIDGESTAN") or CURRENT_BRIDGESTAN)


def missing() -> str:
    """What stops this engine from compiling, or nothing."""
    if not (source_folder() / "Makefile").is_file():
        return f"BridgeStan's source is not in '{source_folder()}'"
    if not shutil.which(os.environ.get("MAKE", "make")):
        return "make is not installed"
    compilers = os.environ.get("CXX", "").split() or ["g++", "clang++"]
    return "" if any(map(shutil.which, compilers)) else "no C++ compiler is installed"


def toolchain(folder: Path) -> list[str]:
    """What decides a build's result, beside the program."""
    local = folder / "make" / "local"
    flags = [os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "LDFLAGS", "STAN", "STANC")]
    own = local.read_text(errors="replace") if local.is_file() else ""
    return [str(folder.resolve()), platform.system(), platform.machine(), own, *flags]


def library(text: str) -> Path:
    """The shared library of a program, from the cache if it is there."""
    settings = [bridgestan.__version__, *MAKE_ARGUMENTS, *toolchain(source_folder())]
    return cached_build("bridgestan", text, settings, ".so", _compile)


def _compile(source: Path) -> Path:
    if reason := missing():
        raise ProgramError(f"The compiled engine is not available: {reason}. {HOW_TO_GET}")
    try:
        return bridgestan.compile_model(source, make_args=list(MAKE_ARGUMENTS))
    except (RuntimeError, ValueError) as error:
        log = str(error)[-LOG_TAIL:]
        raise ProgramError(f"The compiled engine could not build the program:\n{log}") from None
