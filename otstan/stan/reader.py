"""Data from a JSON file or a mapping, before anything is known about the program."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otstan.errors import DataError
from otstan.stan.program import decode

# Parsing takes about ten times a file's size in memory.
MAX_FILE_BYTES = 2**30
# Real programs declare at most five or six axes; NumPy allows 32 in every version.
MAX_NESTING = 32

_SPACE = re.compile(r"[ \t\r\n]*")
_R_DUMP = re.compile(r"""(?m)^\s*["'`]?[A-Za-z][\w.]*["'`]?\s*(<-|=\s*(c|structure)\()""")
# Python reads NaN, Infinity and -Infinity; Stan, R and NumPy also write these.
_BARE_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|(?<![\w.])([+-]?(?:inf(?:inity)?|nan))\b', re.I)


def read_data(source: Any) -> dict[str, Any]:
    """The variables of a JSON file or a mapping, unchecked. None gives no variables."""
    return read_with_texts(source)[0]


def read_inits(source: Any) -> dict[str, Any]:
    """Starting values, which have the form of data."""
    return read_with_texts(source, "inits")[0]


class DataFile(dict[str, Any]):
    """The variables of a file that has been read, which can stand in for its path."""

    texts: dict[str, str]


def read_file(path: Any) -> DataFile:
    values, texts = read_with_texts(path)
    file = DataFile(values)
    file.texts = texts
    return file


def read_with_texts(source: Any, role: str = "data") -> tuple[dict[str, Any], dict[str, str]]:
    """Also give each variable's JSON from a file: writing numbers out again is the slow step."""
    if source is None:
        return {}, {}
    if isinstance(source, Mapping):
        return dict(source), dict(source.texts) if isinstance(source, DataFile) else {}
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"The {role} must be the path of a JSON file, or a mapping from the program's names to "
            f"values, but a {type(source).__name__} came."
        )
    if isinstance(source, str) and source.lstrip().startswith("{") and not os.path.exists(source):
        return _parse(source, f"The {role} text")
    path = Path(os.path.expanduser(source))
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise _too_large(path, role)
        with path.open("rb") as file:
            # A pipe or a device reports no size.
            raw = file.read() if path.is_file() else file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the {role} file '{path}': {reason}.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise _too_large(path, role)
    return _parse(decode(raw), f"The {role} file '{path}'")


def check_nesting(name: str, value: Any) -> None:
    """Follow first elements only; a deeper sibling makes the value ragged, which is refused too."""
    for _ in range(MAX_NESTING + 1):
        if not isinstance(value, list | tuple | dict) or not value:
            return
        value = next(iter(value.values() if isinstance(value, dict) else value))
    raise DataError(f"'{name}' is nested deeper than the limit of {MAX_NESTING} levels.")


def _too_large(path: Path, role: str) -> DataError:
    return DataError(
        f"The {role} file '{path}' is larger than the limit of {MAX_FILE_BYTES // 2**20:,} MiB."
    )


def _parse(text: str, label: str) -> tuple[dict[str, Any], dict[str, str]]:
    try:
        try:
            return _members(text, label)
        except json.JSONDecodeError:
            return _members(_BARE_WORD.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text), label)
    except json.JSONDecodeError as error:
        raise DataError(_explain(text, label, error)) from None
    except RecursionError:
        raise DataError(
            f"{label} is nested deeper than the limit of {MAX_NESTING} levels."
        ) from None
    except ValueError:
        raise DataError(f"{label} holds an integer with thousands of digits.") from None


def _members(text: str, label: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Walk the outer object, and leave each name and value to the standard decoder."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            name = Counter(name for name, _ in pairs).most_common(1)[0][0]
            raise DataError(f"{label} gives '{name}' more than once. Keep one of the values.")
        return members

    def skip(position: int) -> int:
        space = _SPACE.match(text, position)
        return space.end() if space else position

    def expect(mark: str, position: int) -> int:
        if not text.startswith(mark, position):
            raise json.JSONDecodeError(f"Expecting '{mark}'", text, position)
        return skip(position + 1)

    decoder = json.JSONDecoder(object_pairs_hook=unique)
    pairs: list[tuple[str, Any]] = []
    texts = {}
    position = expect("{", skip(0))
    while not text.startswith("}", position):
        if pairs:
            position = expect(",", position)
        expect('"', position)
        name, position = decoder.raw_decode(text, position)
        start = expect(":", skip(position))
        value, position = decoder.raw_decode(text, start)
        check_nesting(name, value)
        pairs.append((name, value))
        texts[name], position = text[start:position], skip(position)
    if (end := skip(position + 1)) < len(text):
        raise json.JSONDecodeError("More text follows the closing brace", text, end)
    return unique(pairs), texts


def _explain(text: str, label: str, error: json.JSONDecodeError) -> str:
    form = 'Stan reads one JSON object, such as {"N": 2, "y": [0.5, 1.5]}.'
    start = text.lstrip()[:1]
    if not start:
        return f"{label} is empty. {form}"
    if start != "{" and _R_DUMP.search(text[: 2**16]):
        return (
            f"{label} is in R's dump format, and otstan reads JSON. Convert it in R: "
            'e <- new.env(); source("data.R", local = e); '
            'cmdstanr::write_stan_json(as.list(e), "data.json")'
        )
    found = error.doc[error.pos : error.pos + 20].partition("\n")[0].rstrip()
    where = f"found {found!r}" if error.doc[error.pos :].strip() else "the file ends there"
    if found.startswith(("//", "/*", "#")):
        form = "JSON has no comments."
    elif found.startswith(("}", "]")) and error.doc[: error.pos].rstrip().endswith(","):
        form = "Remove the comma before it."
    elif found.startswith("NA"):
        form = "Stan has no missing values: drop it, or write NaN in a real variable."
    return (
        f"{label} is not valid Stan JSON at line {error.lineno}, column {error.colno}: "
        f"{error.msg.removesuffix(' at')}, but {where}. {form}"
    )
