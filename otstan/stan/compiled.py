"""The compiled engine: BridgeStan's C++ build of a program."""

from __future__ import annotations

import os
import platform
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path

import bridgestan
import bridgestan.compile
from bridgestan import download

from otstan.errors import ProgramError
from otstan.stan.cache import cached_build

MAKE_ARGUMENTS = ("STAN_THREADS=true",)
# The end of a compiler's output holds the error; the start is pages of commands.
LOG_TAIL = 2000

HOW_TO_GET = (
    "With make and a C++ compiler installed, run `otstan doctor --install`, which downloads "
    "BridgeStan's source unless BRIDGESTAN names a folder that holds it."
)
HOW_TO_GET_TOOLS = (
    "Install build-essential on Debian or Ubuntu, Xcode's command line tools on macOS, or RTools "
    "on Windows."
)
# One entry for each library that is being loaded.
_LOADING: list[None] = []


def source_folder() -> Path:
    return Path(os.environ.get("BRIDGESTAN") or download.CURRENT_BRIDGESTAN)


def _has_source() -> bool:
    return (source_folder() / "Makefile").is_file()


def _has_stanc() -> bool:
    """If not, BridgeStan's Makefile would download it."""
    folder = source_folder()
    named = re.search(r"^\s*STANC\s*[:?]?=\s*(\S.*?)\s*$", _local_settings(folder), re.MULTILINE)
    if named and "$" in named[1]:
        return True  # Only make can expand it.
    stanc = folder / (named[1] if named else os.environ.get("STANC") or "bin/stanc")
    return stanc.is_file() or stanc.with_suffix(".exe").is_file()


def _missing_tool() -> str:
    if not shutil.which(os.environ.get("MAKE", "make")):
        return "make is not installed"
    compilers = os.environ.get("CXX", "").split() or ["g++", "clang++"]
    return "" if any(map(shutil.which, compilers)) else "no C++ compiler is installed"


def missing() -> str:
    """What stops this engine from compiling without a download, or nothing."""
    if not _has_source():
        return f"BridgeStan's source is not in '{source_folder()}'"
    if not _has_stanc():
        return f"BridgeStan in '{source_folder()}' has yet to download stanc"
    return _missing_tool()


def install(text: str) -> None:
    """Get BridgeStan's source and build this program afresh. Nothing else in otstan downloads."""
    if tool := _missing_tool():
        raise ProgramError(f"The compiled engine cannot be installed: {tool}. {HOW_TO_GET_TOOLS}")
    if not _has_source():
        _download()
    try:
        cached_build("bridgestan", text, _settings(), ".so", _make, afresh=True)
    except ProgramError as error:
        if _has_stanc():
            raise
        raise ProgramError(
            f"{error}\nBridgeStan's Makefile gets stanc with curl. Check that curl is installed "
            "and reaches github.com, or set STANC to the path of a stanc."
        ) from None


def _download() -> None:
    if os.environ.get("BRIDGESTAN"):
        raise ProgramError(
            f"BRIDGESTAN names '{source_folder()}', which does not hold BridgeStan's source. "
            "Correct it, or unset it to download the source."
        )
    try:
        download.get_bridgestan_src()
    except BaseException as error:
        # Without its Makefile, a half-unpacked folder is not taken for the source.
        if _has_source():
            (source_folder() / "Makefile").unlink()
        if not isinstance(error, ValueError | OSError | HTTPException):
            raise
        raise ProgramError(
            f"BridgeStan's source could not be downloaded to '{source_folder()}': "
            f"{error.__cause__ or error}. Try again, or unpack its release "
            f"{bridgestan.__version__} by hand and set BRIDGESTAN to that folder."
        ) from None


@contextmanager
def loading() -> Iterator[None]:
    """Construct a `bridgestan.StanModel` in this, and it will download nothing.

    On Windows the constructor downloads any missing source to look for a DLL in it, unless a flag
    says that it has looked. As that flag, the list is true just while some thread is in here.
    """
    _LOADING.append(None)
    try:
        if not _has_source():
            bridgestan.compile.WINDOWS_PATH_SET = _LOADING  # type: ignore[assignment]
        elif bridgestan.compile.WINDOWS_PATH_SET is _LOADING:
            bridgestan.compile.WINDOWS_PATH_SET = False
        yield
    except AttributeError as error:
        raise ProgramError(
            f"The library was built from a source older than bridgestan {bridgestan.__version__} "
            f"({error}). Unset BRIDGESTAN, and run `otstan doctor --install`."
        ) from None
    finally:
        _LOADING.pop()


def _local_settings(folder: Path) -> str:
    local = folder / "make" / "local"
    return local.read_text(errors="replace") if local.is_file() else ""


def toolchain(folder: Path) -> list[str]:
    """What decides a build's result, beside the program."""
    flags = [os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "LDFLAGS", "STAN", "STANC")]
    own = _local_settings(folder)
    return [str(folder.resolve()), platform.system(), platform.machine(), own, *flags]


def _settings() -> list[str]:
    return [bridgestan.__version__, *MAKE_ARGUMENTS, *toolchain(source_folder())]


def library(text: str) -> Path:
    """The shared library of a program, from the cache if it is there."""
    return cached_build("bridgestan", text, _settings(), ".so", _compile)


def _compile(source: Path) -> Path:
    if reason := missing():
        raise ProgramError(f"The compiled engine is not available: {reason}. {HOW_TO_GET}")
    return _make(source)


def _make(source: Path) -> Path:
    try:
        return bridgestan.compile_model(source, make_args=list(MAKE_ARGUMENTS))
    except (RuntimeError, ValueError) as error:
        log = str(error)[-LOG_TAIL:]
        raise ProgramError(f"The compiled engine could not build the program:\n{log}") from None
