"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from otstan.errors import ArgumentError, OtstanError

PathLike = str | os.PathLike[str]

# A file with one of these endings is some program's input, even if not this one's.
SOURCE_SUFFIXES = (".stan", ".stanfunctions")


class FileError(OtstanError):
    """A file cannot be written, or is not a saved fit that this version can open."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise ArgumentError(f"Expected the path of a file, but {path!r:.60} came.")
    return Path(os.path.expanduser(path))


def config_of(path: PathLike) -> Path | None:
    """Where cmdstanpy looks for the settings of a Stan CSV file, if it would read that file."""
    file = as_path(path)
    return file.with_name(f"{file.stem}_config.json") if file.suffix == ".csv" else None


def check_writable(path: PathLike) -> None:
    """Raise now what `atomic` would raise after the work."""
    with _explained(path):
        target = _target(path)
        if not _is_stream(target):
            partial = _beside(target)
            partial.touch(exist_ok=False)
            partial.unlink()


def writable_folder(path: PathLike) -> Path:
    """The folder, which is made if it does not exist."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot write in '{folder}': {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise FileError(f"Cannot write in '{folder}': it is read-only.")
    return folder


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only if the block ends without an exception."""
    with _explained(path):
        target = _target(path)
        if _is_stream(target):
            with target.open("wb") as file:
                yield file
            return
        partial = _beside(target)
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _target(path: PathLike) -> Path:
    target = as_path(path)
    if target.is_dir() or str(path).endswith(("/", os.sep)):
        raise FileError(f"Cannot write '{path}': it is a folder. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(f"Cannot write '{path}': it is read-only.")
    if target.is_file() and any(_is_source(name) for name in (target, target.resolve())):
        raise FileError(f"Cannot write '{path}': it is Stan code. Choose another name.")
    # Renaming onto a link would replace the link, and leave its file as it was.
    return target if _is_stream(target) else Path(os.path.realpath(target))


def _is_source(path: Path) -> bool:
    return path.suffix.lower() in SOURCE_SUFFIXES


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written in place."""
    return path.exists() and not path.is_file()


def _beside(target: Path) -> Path:
    return target.with_name(f".otstan-{secrets.token_hex(6)}.partial")


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileError(f"Cannot write '{path}': its folder does not exist.") from None
    except OSError as error:
        raise FileError(f"Cannot write '{path}': {error.strerror or error}.") from None
