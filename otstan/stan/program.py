"""A Stan program with everything that it includes, independent of any file."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from otstan.errors import ArgumentError, ProgramError
from otstan.stan.syntax import Declaration, Source, Token, tokenize

PathLike = str | os.PathLike[str]

# Generated programs reach a few hundred kilobytes; anything far larger is some other file.
MAX_PROGRAM_BYTES = 16 * 2**20


def decode(raw: bytes) -> str:
    """Text as editors save it: UTF-8, 16 or 32, with or without a byte-order mark, or Latin-1."""
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Code and numbers are ASCII, so a wrong guess can only garble comments and labels.
        return raw.removeprefix(b"\xef\xbb\xbf").decode("latin-1")


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_PROGRAM_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProgramError(f"Cannot read the Stan program '{path}': {reason}.") from None
    if len(raw) > MAX_PROGRAM_BYTES:
        raise ProgramError(
            f"'{path}' is larger than the limit for a program, {MAX_PROGRAM_BYTES // 2**20} MiB."
        )
    return re.sub(r"\r\n?", "\n", decode(raw))


def _directives(text: str) -> Iterator[tuple[Token, str, int]]:
    """Each `#include`, with the name that it gives and its line."""
    for token in tokenize(text) if "#include" in text else ():
        if token.text.startswith("#include"):
            name = token.text.removeprefix("#include").strip().strip('"<>')
            yield token, name, text.count("\n", 0, token.start) + 1


@dataclass(frozen=True)
class Program:
    name: str
    source: str = field(repr=False)
    includes: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    """The name that each `#include` gives, and that file's text."""
    path: str = field(default="", compare=False)
    """Where the source was read, for messages only."""

    @classmethod
    def read(
        cls, path: PathLike, include_paths: PathLike | Iterable[PathLike] | None = None
    ) -> Program:
        """Includes are sought in `include_paths`, and then beside the program."""
        file = Path(os.path.expanduser(path))
        if isinstance(include_paths, str | os.PathLike):
            include_paths = [include_paths]
        try:
            folders = [Path(os.path.expanduser(folder)) for folder in include_paths or ()]
        except TypeError:
            raise ArgumentError(f"include_paths must be folders, not {include_paths!r}.") from None
        for folder in folders:
            if not folder.is_dir():
                raise ArgumentError(f"include_paths names '{folder}', which is not a folder.")
        source = _read(file)
        folders = list(dict.fromkeys([*folders, file.absolute().parent, file.resolve().parent]))
        includes: dict[str, str] = {}
        pending = [(str(file), source)]
        for owner, text in pending:
            for _, name, line in _directives(text):
                if name in includes:
                    continue
                found = next((f / name for f in folders if os.path.isfile(f / name)), None)
                if found is None:
                    raise ProgramError(
                        f"'{owner}', line {line}, includes '{name}', which is not in "
                        f"{' or '.join(map(str, folders))}. Add its folder to include_paths."
                    )
                includes[name] = _read(found)
                pending.append((name, includes[name]))
        return cls(file.stem, source, tuple(includes.items()), str(file))

    @property
    def label(self) -> str:
        return self.path or f"{self.name}.stan"

    @cached_property
    def digest(self) -> str:
        """A hash of the source and of every included text."""
        return hashlib.sha256(json.dumps([self.source, self.includes]).encode()).hexdigest()

    @cached_property
    def text(self) -> str:
        """The source with its includes expanded."""
        return "\n".join(line for line, _, _ in self._lines)

    @cached_property
    def parsed(self) -> Source:
        return Source(self.text)

    def declarations(self, block: str) -> tuple[Declaration, ...]:
        """The variables of a block, such as "data" or "transformed parameters"."""
        return self._declarations.get(block, ())

    def locate(self, message: str) -> str:
        """Restate a message of Stan's about `text` in terms of the real files and lines."""

        def place(match: re.Match[str]) -> str:
            _, file, line = self._origin(int(match[1]))
            return f"in '{file}', line {line}"

        def renumber(match: re.Match[str]) -> str:
            return f"{match[1]}{self._origin(int(match[2]))[2]:{len(match[2])}}"

        message = re.sub(r"in '[^'\n]*', line (\d+)", place, message)
        return re.sub(r"(?m)(^(?= +\d+:)|to line )( *\d+)", renumber, message).strip()

    def _origin(self, line: int) -> tuple[str, str, int]:
        return self._lines[min(max(line, 1), len(self._lines)) - 1]

    @cached_property
    def _declarations(self) -> dict[str, tuple[Declaration, ...]]:
        blocks = (block for block in self.parsed.blocks if block != "functions")
        return {block: tuple(self.parsed.declarations(block)) for block in blocks}

    @cached_property
    def _lines(self) -> list[tuple[str, str, int]]:
        """Each line of `text`, with the file and line that it came from."""
        return list(self._expand(self.label, self.source, ()))

    def _expand(
        self, file: str, text: str, parents: tuple[str, ...]
    ) -> Iterator[tuple[str, str, int]]:
        text, includes = text.removeprefix("\ufeff"), dict(self.includes)
        position, first = 0, 1
        for token, name, line in _directives(text):
            if name in parents or name not in includes:
                fault = "includes itself" if name in parents else "is missing"
                raise ProgramError(f"'{file}', line {line}, includes '{name}', which {fault}.")
            for number, part in enumerate(text[position : token.start].split("\n"), first):
                yield part, file, number
            yield from self._expand(name, includes[name], (*parents, name))
            position, first = token.stop, line
        for number, part in enumerate(text[position:].split("\n"), first):
            yield part, file, number

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.name, self.source, self.includes, self.path)
