"""Whose fault an engine's message is: the data's, or the embedded engine's own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from otstan.errors import ProgramError
from otstan.stan.arrays import element
from otstan.stan.mending import library
from otstan.stan.program import Program
from otstan.stan.syntax import parse
from otstan.stan.tildes import function_names

_ORIGIN = re.compile(r"stanli [\w ]+: |^mir: ")
_UNSUPPORTED = re.compile(r"^stanli [\w ]+: .*\b(unsupported|not supported|unknown)\b")
# Stan's own checks of a value, and of two sizes.
_CHECK = re.compile(r"^(stanli MIR check|\w+): .*\b(must|is not|should be)\b", re.DOTALL)
_INDEX = re.compile(
    r"index (-?\d+) out of (?:bounds|range)|\bis (0), but must be in the interval \[1,"
)
_OUT_OF_RANGE = "index out of the declared range"
LISTED = 3
USE_COMPILED = 'Use engine="compiled", which `otstan doctor --install` sets up.'


class Refusal(ProgramError):
    """The embedded engine cannot run a valid program."""


def reason(message: str) -> str:
    return re.sub(r"otstan\d*_", "", _ORIGIN.sub("", message.partition(" | in: ")[0])).strip()


def refusal(program: Program, cause: str) -> Refusal:
    """It gives the line of the first call that the cause names."""
    source, words = program.parsed, set(re.findall(r"\w+", cause))
    named = (k for k, name in function_names(source).items() if {name, source.words[k]} & words)
    place = f"'{program.label}'"
    if (index := min(named, default=None)) is not None:
        line = source.text.count("\n", 0, source.tokens[index].start) + 1
        place = f"{source.words[index]} " + program.locate(f"in '', line {line}")
    return Refusal(f"The embedded engine cannot run {place} ({cause}).")


def late_refusal(message: str) -> Refusal:
    cause = reason(message)
    return Refusal(
        f"The embedded engine cannot run the program everywhere ({cause}). {USE_COMPILED}"
    )


def is_unsupported(message: str) -> bool:
    """Whether a failure at one point is the engine's, where Stan would have gone on."""
    return bool(_UNSUPPORTED.search(message))


def is_stans(program: Program, message: str) -> bool:
    """Whether real Stan fails as well. Any other message, however worded, is a refusal."""
    words = parse(" ".join([program.text, *(e.text for e in library.entries().values())])).words
    texts = (words[k + 2] for k, word in enumerate(words) if word in ("reject", "fatal_error"))
    # A `reject` that starts with a value cannot be told by its text.
    own = any(not text.startswith('"') or message.startswith(text[1:-1]) for text in texts)
    families = {name.partition("_")[0] for name in function_names(program.parsed).values()}
    checked = _CHECK.match(message) and re.split("[_ :]", message)[0] in {"stanli", *families}
    return bool(checked) or (own and not _ORIGIN.match(message))


def bad_index(program: Program, values: Mapping[str, Any], message: str) -> str:
    """A sentence on the integer data that hold the index that the message complains of."""
    found = _INDEX.search(message)
    if not found and _OUT_OF_RANGE not in message:
        return ""
    index, source = int(found[1] or found[2]) if found else 0, program.parsed
    heads = [s.head for s in source.statements if not source.declares(s.head)]
    heads += [a.value for s in source.statements if s.simple for a in source.assignments(s.head)]
    brackets = (k for head in heads for k in head if source.words[k] == "[")
    used = {source.words[k] for opener in brackets for k in source.inside(opener)}
    integers = [d.name for d in program.declarations("data") if d.base == "int"]
    # An index may reach its place through a function, or be a category.
    for names in ([n for n in integers if n in used], integers if index < 1 and found else []):
        if places := _places({n: np.asarray(values[n]) == index for n in names if n in values}):
            return f" The data hold {index} in {places}." + " Stan counts from 1." * (index == 0)
    return ""


def not_finite(values: Mapping[str, Any], message: str) -> str:
    """A sentence on the data that are NaN or infinite, unless the message has another cause."""
    numbers = {name: v for name, v in values.items() if not isinstance(v, tuple | list)}
    if not message or re.search(r"\b(nan|inf)\b|positive definite|symmetric", message):
        for words, test in (("NaN", np.isnan), ("an infinity", np.isinf)):
            if places := _places({name: test(value) for name, value in numbers.items()}):
                return f" The data hold {words} in {places}."
    return ""


def _places(masks: Mapping[str, Any]) -> str:
    """The first marked element of each variable."""
    marked = [(name, mask) for name, mask in masks.items() if mask.any()]
    firsts = (
        element(name, np.unravel_index(mask.argmax(), mask.shape)) for name, mask in marked[:LISTED]
    )
    return " and ".join(f"'{first}'" for first in firsts)
