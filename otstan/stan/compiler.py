"""Stan's own compiler, which stanli carries: a program's errors, its types and its MIR."""

from __future__ import annotations

import re
from functools import lru_cache

from otstan.errors import ProgramError
from otstan.stan import edits
from otstan.stan.ocaml import stan_to_mir
from otstan.stan.program import Program
from otstan.stan.syntax import Call, Source

_SUPPLIED = re.compile(r"supplied to function .pi.:\s*(\(.*?\))\s*Available", re.DOTALL)


@lru_cache(maxsize=128)
def to_mir(text: str, simplified: bool = False) -> str:
    """Stan's intermediate form of a program, which all of its data sets and samplers share.

    If `simplified`, products and sums are joined, and may round differently.
    """
    return stan_to_mir(text, fast=simplified)


def check_syntax(program: Program) -> None:
    if not program.parsed.words:
        raise ProgramError(f"The Stan program '{program.label}' is empty.")
    if "\0" in program.text:
        raise ProgramError(f"'{program.label}' is a binary file, not a Stan program.")
    try:
        to_mir(program.text)
    except (RuntimeError, UnicodeError) as error:
        # Stan quotes a bad character by its first byte alone, which stanli fails to decode.
        raw = error.object if isinstance(error, UnicodeDecodeError) else None
        message = program.locate(raw.decode(errors="replace") if raw else str(error))
        if "Parameters cannot be integers" in message:
            message += (
                " To infer one, move its declaration to the data block and give its levels with "
                'discrete={"name": [0, 1]} (--discrete name=0,1 on the command line).'
            )
        named = "in '" in message
        raise ProgramError(message if named else f"In '{program.label}': {message}") from None


def argument_types(source: Source, call: Call) -> tuple[str, ...]:
    """Such as `("array[] vector", "real")`."""
    whole = range(call.index, source.closer[call.index + 1] + 1)
    if call.statement:
        return types(source, call.arguments, call.statement, "target += {}")
    return types(source, call.arguments, whole)


def types(
    source: Source, spans: tuple[range, ...], place: range, form: str = "{}"
) -> tuple[str, ...]:
    """The types of some expressions, which are valid at `place`.

    Only the compiler knows them. It lists them when they are given to a function of no arguments.
    """
    if not spans:
        return ()
    question = form.format(f"pi({', '.join(map(source.code, spans))})")
    # The answer follows a quotation of the lines around the call, and stanli cuts long messages.
    start, stop = edits.extent(source, place)
    gap = "\n" * 4
    try:
        to_mir(f"{source.text[:start]}{gap}{question}{gap}{source.text[stop:]}")
    except RuntimeError as error:
        if found := _SUPPLIED.search(str(error)):
            listed = Source(found[1])
            return tuple(map(listed.code, listed.split(listed.inside(0))))
    raise RuntimeError(f"otstan cannot tell the types in {source.code(place)}")
