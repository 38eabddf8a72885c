"""Calls of Stan's functions that stanli lacks or gets wrong, sent to our own in `functions/`.

There `otstan_f`, `otstan2_f` and so on stand for `f`, on the arguments that each declares. (Stan's
compiler does not inline an overloaded function, and stanli then refuses much.) Each also takes any
sequence where it declares a vector, and a distribution's take sequences where they declare scalars.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import zip_longest

from otstan.stan import compiler
from otstan.stan.edits import apply, before, prepend, wrap
from otstan.stan.syntax import Function, Source
from otstan.stan.tildes import function_names

# stanli has the functions of this file, but refuses them in some places.
SPARES = "spares.stanfunctions"

# stanli is wrong on every form of these, so a form that the library lacks is refused.
_FAULTY = (
    "lower_upper_bound_constrain",
    "offset_multiplier_constrain",
    "offset_multiplier_unconstrain",
)
_NAME = re.compile(r"\b(otstan\d*_)(\w+)")
_SCALARS = ("int", "real")
_SEQUENCES = ("vector", "row_vector", "array[] real", "array[] int")
# A declared type, a given type, and the function that makes the one of the other.
_CONVERSIONS = {
    ("real", "int"): "",
    ("array[] real", "array[] int"): "",
    **{("vector", kind): "to_vector" for kind in _SEQUENCES[1:]},
    ("array[] vector", "array[] row_vector"): "otstan_as_vectors",
    ("matrix", "array[] vector"): "otstan_stacked",
    ("matrix", "array[] real"): "otstan_column",
    ("matrix", "array[] int"): "otstan_column",
}
# How a vectorised function starts its result, and takes in each element's.
_TOTALS = dict.fromkeys(("lpdf", "lpmf", "lcdf", "lccdf"), ("0", "+=")) | {"cdf": ("1", "*=")}


@dataclass(frozen=True)
class Entry:
    prefix: str
    name: str
    """That of Stan's function."""
    result: str
    arguments: tuple[str, ...]
    text: str
    spare: bool = False


@cache
def _texts() -> dict[str, tuple[str, set[str]]]:
    """Each file's text, and the names in it without their prefixes."""
    found = sorted((files(__package__) / "functions").iterdir(), key=lambda file: file.name)
    texts = {file.name: file.read_text(encoding="utf-8") for file in found}
    return {file: (text, {n for _, n in _NAME.findall(text)}) for file, text in texts.items()}


@cache
def _parsed(file: str) -> dict[str, Entry]:
    found, source = {}, Source(f"functions {{{_texts()[file][0]}}}")
    for f in source.functions:
        prefix, name = _NAME.findall(f.name)[0]
        parts = source.code(f.result), _declared(source, f), source.code(f.span)
        found[f.name] = Entry(prefix, name, *parts, spare=file == SPARES)
    return found


def entries(name: str | None = None) -> dict[str, Entry]:
    """By the name that each has in the library. Only the files that mention `name` are parsed."""
    chosen = (file for file, (_, names) in _texts().items() if name is None or name in names)
    return {key: entry for file in chosen for key, entry in _parsed(file).items()}


def _declared(source: Source, function: Function) -> tuple[str, ...]:
    return tuple(source.code(span[:-1]).removeprefix("data ") for span in function.arguments)


def with_library(source: Source, *, spares: bool) -> str:
    names, edits, definitions = function_names(source), [], []
    for call in source.calls:
        name, count = names[call.index], len(call.arguments)
        usable = (entry for entry in entries(name).values() if spares or not entry.spare)
        choices = [e for e in usable if e.name == name and len(e.arguments) == count]
        if not choices:
            continue
        kinds = compiler.argument_types(source, call)
        own = [_declared(source, f) for f in source.functions if f.name == name]
        # The program may overload one of Stan's names, or have one of a helper's.
        if any(_conversions(declared, kinds) == [""] * count for declared in own):
            continue
        if (entry := _best(choices, kinds)) is None:
            if name in _FAULTY:
                raise RuntimeError(f"unsupported: {name} of {', '.join(kinds)}")
            continue
        definitions.append(entry.text)
        edits.append(before(source, call.index, entry.prefix))
        for span, by in zip(call.arguments, _conversions(entry.arguments, kinds), strict=True):
            edits += wrap(source, span, f"{by}(", ")") if by else []
            definitions += (
                [entries(ours[2])[ours[0]].text] if (ours := _NAME.match(by or "")) else []
            )
    ordered = dict.fromkeys(text for wanted in definitions for text in _with_helpers(wanted))
    added = [prepend(source, "functions", " ".join(ordered))] if ordered else []
    return apply(source, added + edits)


def _with_helpers(text: str) -> Iterator[str]:
    """A definition after all that it calls, which Stan's compiler then inlines."""
    for match in _NAME.finditer(text.partition("{")[2]):
        yield from _with_helpers(entries(match[2])[match[0]].text)
    yield text


def _conversions(declared: tuple[str, ...], given: tuple[str, ...]) -> list[str | None]:
    pairs = zip_longest(declared, given)
    return ["" if pair[0] == pair[1] else _CONVERSIONS.get(pair) for pair in pairs]


def _fits(entry: Entry, kinds: tuple[str, ...]) -> bool:
    # A transform's result has the type of its argument, which therefore cannot be converted.
    conversions = _conversions(entry.arguments, kinds)
    return None not in conversions and not (entry.name in _FAULTY and any(conversions))


def _best(choices: list[Entry], kinds: tuple[str, ...]) -> Entry | None:
    if fitting := [entry for entry in choices if _fits(entry, kinds)]:
        return max(fitting, key=lambda entry: sum(map(str.__eq__, entry.arguments, kinds)))
    for entry in choices:
        spreads = entry.name.rpartition("_")[2] in (*_TOTALS, "rng")
        if spreads and {*entry.arguments} <= {*_SCALARS} and {*kinds} <= {*_SCALARS, *_SEQUENCES}:
            return _vectorised(entry, kinds)
    return None


def _vectorised(entry: Entry, kinds: tuple[str, ...]) -> Entry:
    """A form of a scalar function that goes through sequences of one size."""
    suffix, scalar = entry.name.rpartition("_")[2], entry.prefix + entry.name
    sequences = [f"x{k}" for k, kind in enumerate(kinds) if kind in _SEQUENCES]
    first, *others = (f"x{k}" + "[i]" * (kind in _SEQUENCES) for k, kind in enumerate(kinds))
    if suffix == "rng":
        result, start = f"array[] {entry.result}", f"array[n] {entry.result} y"
        step = f"y[i] = {scalar}({', '.join([first, *others])})"
    else:
        result, start = "real", f"real y = {_TOTALS[suffix][0]}"
        step = f"y {_TOTALS[suffix][1]} {scalar}({first} | {', '.join(others)})"
    arguments = ", ".join(f"{kind} x{k}" for k, kind in enumerate(kinds))
    prefix = f"otstan{zlib.crc32(arguments.encode())}_"
    # The mean size, rounded up, passes the end of a shorter sequence, which is then an error.
    count = len(sequences)
    size = f"({' + '.join(f'size({x})' for x in sequences)} + {count - 1}) %/% {count}"
    text = (
        f"{result} {prefix}{entry.name}({arguments}) {{ int n = {size}; {start};"
        f" for (i in 1:n) {step}; return y; }}"
    )
    return Entry(prefix, entry.name, result, kinds, text)
