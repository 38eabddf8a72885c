"""Variables that stand in for a program's own in a mended program, and the way back from them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

_MEMBER = re.compile(r"(.*)_otstan(\d+)_(\d+)")
_STAND_IN = re.compile(r"_otstan_(rows|columns)$")


class Columns(NamedTuple):
    headers: tuple[str, ...]
    """As Stan itself writes them."""
    width: int
    """How many columns the engine writes."""
    order: list[int] | None = None
    """The engine's column for each header, unless all are in place."""


def member(name: str, array_rank: int, place: int) -> str:
    """The variable that holds one member of a tuple, or of each tuple in an array."""
    return f"{name}_otstan{array_rank}_{place}"


def stand_in(name: str, *, transposed: bool) -> str:
    """The parameter that holds a matrix as an array of vectors."""
    return f"{name}_otstan_{'columns' if transposed else 'rows'}"


def original(header: str) -> str:
    """A column's name as Stan itself writes it."""
    name, *indices = header.split(".")
    if found := _STAND_IN.search(name):
        name = name[: found.start()]
        if found[1] == "columns":
            indices[-2:] = reversed(indices[-2:])
    members: list[tuple[int, str]] = []
    while found := _MEMBER.fullmatch(name):
        name = found[1]
        members.insert(0, (int(found[2]), found[3]))
    for rank, place in members:
        name, indices = ".".join([name, *indices[:rank]]) + f":{place}", indices[rank:]
    return ".".join([name, *indices])


def restored(headers: Sequence[str]) -> Columns:
    if not any("_otstan" in header for header in headers):
        return Columns(tuple(headers), len(headers))
    # A stand-in comes before the matrix that is built from it, which is left out.
    places: dict[str, int] = {}
    for index, header in enumerate(headers):
        places.setdefault(original(header), index)
    variables: dict[str, int] = {}

    def position(header: str) -> list[int]:
        """Tuples are written member by member, and in arrays the first index runs fastest."""
        (name, *indices), *members = (part.split(".") for part in header.split(":"))
        key = [variables.setdefault(name, len(variables)), *map(int, reversed(indices))]
        return key + [int(k) for place, *inner in members for k in (place, *reversed(inner))]

    names = tuple(sorted(places, key=position))
    order = [places[name] for name in names]
    return Columns(names, len(headers), None if order == list(range(len(headers))) else order)
