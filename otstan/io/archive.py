"""The container of a saved fit: a zip file of JSON and NumPy arrays, read without trusting it."""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otstan import __version__
from otstan.io.files import FileError, PathLike, as_path, atomic

FORMAT, VERSION = "otstan fit", 2
MANIFEST = "fit.json"
DTYPES = ("<f8", "<f4", "<i8", "<i4", "|b1")
# Parsing takes about ten times a text's size in memory. This is also the limit for a data file.
LARGEST_TEXT = 2**30
# otstan compresses nothing, so only a file that has been zipped again can expand at all.
LARGEST_EXPANSION, HARMLESS_BYTES = 100, 2**26
_ZIP_SIGNATURE = b"PK\x03\x04"
# What torch and Python raise when the parts of a record do not fit together.
MISFITS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Damaged(Exception):
    """What is wrong with a saved fit. `opened` turns it into a message that names the file."""


class Unknown(Exception):
    """Something in a saved fit that this version of otstan does not know."""


def write(
    path: PathLike,
    contents: Mapping[str, Any],
    texts: Mapping[str, str],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, **contents}
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
        for name, text in {MANIFEST: json.dumps(manifest, allow_nan=False), **texts}.items():
            archive.writestr(zipfile.ZipInfo(name), text)
        for name, array in arrays.items():
            portable = array.astype(array.dtype.newbyteorder("<"), copy=False)
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, portable, (1, 0), allow_pickle=False)


class Archive:
    """Members are read by name into memory. Nothing is extracted, so no name is ever a path."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.manifest: dict[str, Any] = {}

    def text(self, name: str) -> str:
        with self._member(name) as (member, size):
            if size > LARGEST_TEXT:
                raise Damaged(f"'{name}' is larger than the limit of {LARGEST_TEXT:,} bytes")
            return str(member.read(size).decode())

    def array(self, name: str) -> NDArray[Any]:
        with self._member(name) as (member, size):
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.str not in DTYPES:
                raise Damaged(f"'{name}' holds values of type {dtype}, not numbers")
            # NumPy would allocate whatever the header claims.
            if math.prod(shape) * dtype.itemsize != size - member.tell():
                raise Damaged(f"'{name}' does not hold the {shape} values that it claims")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    @contextmanager
    def _member(self, name: str) -> Iterator[tuple[Any, int]]:
        try:
            info = self._archive.getinfo(name)
        except KeyError:
            raise Damaged(f"it lacks '{name}'") from None
        try:
            with self._archive.open(info) as member:
                yield member, info.file_size
        except _UNREADABLE as error:
            raise Damaged(f"'{name}' cannot be read ({error})") from None


# What zipfile and NumPy raise between them on bad bytes.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    ValueError,
)


@contextmanager
def opened(path: PathLike) -> Iterator[Archive]:
    """The archive, with its manifest read. Faults found inside the block name the file too."""
    file = as_path(path)
    try:
        with _zip(file) as zipped:
            archive = Archive(zipped)
            archive.manifest = _manifest(archive, file)
            yield archive
    except Damaged as fault:
        raise FileError(f"The saved fit '{file}' is damaged: {fault}.") from None
    except RecursionError:
        raise FileError(f"The saved fit '{file}' is damaged: it is nested too deeply.") from None
    except Unknown as novelty:
        raise FileError(
            f"The saved fit '{file}' has {novelty}, which otstan {__version__} does not know. "
            "It may come from a newer version: upgrade otstan to open it."
        ) from None


def _zip(file: Path) -> zipfile.ZipFile:
    try:
        with file.open("rb") as stream:
            start, size = stream.read(len(_ZIP_SIGNATURE)), file.stat().st_size
    except OSError as error:
        raise FileError(f"Cannot read the saved fit '{file}': {error.strerror}.") from None
    if not start:
        raise Damaged("it is empty")
    if not _ZIP_SIGNATURE.startswith(start):
        raise _foreign(file)
    try:
        archive = zipfile.ZipFile(file)
    except _UNREADABLE:
        raise Damaged("its end is missing or unreadable, so it may have been cut off") from None
    if MANIFEST not in archive.namelist():
        archive.close()
        raise _foreign(file)
    expanded = sum(info.file_size for info in archive.infolist())
    if expanded > max(HARMLESS_BYTES, LARGEST_EXPANSION * size):
        archive.close()
        raise Damaged(f"it expands to more than {LARGEST_EXPANSION} times its size")
    return archive


def _manifest(archive: Archive, file: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(archive.text(MANIFEST))
    except ValueError as error:
        raise Damaged(f"'{MANIFEST}' is not JSON ({error})") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _foreign(file)
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise Damaged("it states no format version")
    if version > VERSION:
        raise Unknown(f"format version {version}")
    return manifest


def _foreign(file: Path) -> FileError:
    return FileError(
        f"'{file}' is not a saved fit. Those are written by fit.save() and `otstan fit --save`."
    )
