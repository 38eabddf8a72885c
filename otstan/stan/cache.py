"""Compiled programs, kept under a hash of everything that went into them."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from otstan.errors import ProgramError


def cache_folder() -> Path:
    if chosen := os.environ.get("OTSTAN_CACHE"):
        return Path(chosen).expanduser().absolute()
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(base).expanduser() / "otstan"


def cached_build(
    kind: str,
    text: str,
    settings: Sequence[str],
    suffix: str,
    build: Callable[[Path], Path],
    *,
    afresh: bool = False,
) -> Path:
    """The file that `build` makes from a Stan file holding `text`, built once unless `afresh`.

    An entry appears by an atomic rename, so no reader sees half of one.
    """
    from filelock import FileLock

    key = hashlib.sha256(json.dumps([text, *settings]).encode()).hexdigest()[:32]
    folder = cache_folder() / kind
    entry = folder / f"model_{key}{suffix}"
    if os.path.isfile(entry) and not afresh:
        return entry
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # One lock for each toolchain, because its builds share object files.
        with FileLock(folder / "build.lock"):
            if afresh or not entry.is_file():
                _build_entry(entry, text, build)
    except OSError as error:
        raise ProgramError(
            f"Cannot build the program into the cache '{folder}': {error}. "
            "OTSTAN_CACHE can name another folder."
        ) from None
    return entry


def _build_entry(entry: Path, text: str, build: Callable[[Path], Path]) -> None:
    # make cannot handle a path with spaces, so the build happens outside the cache.
    plain = re.fullmatch(r"[\w/\\:.~-]+", tempfile.gettempdir(), re.ASCII) or os.name == "nt"
    staged = entry.with_name(f"{entry.name}.{os.getpid()}.part")
    with tempfile.TemporaryDirectory(prefix="otstan", dir=None if plain else "/tmp") as scratch:
        source = Path(scratch) / "model.stan"
        source.write_text(text, encoding="utf-8")
        try:
            shutil.copy(build(source), staged)
            staged.replace(entry)
        finally:
            staged.unlink(missing_ok=True)
