"""Indices that stanli misreads or refuses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from otstan.stan import compiler
from otstan.stan.edits import Edit, apply, before, wrap
from otstan.stan.syntax import Source, Statement


def with_second_indices(source: Source) -> str:
    """stanli refuses `array[indices]`, and `matrix[i] = …` in a branch, unless `, :` is added."""
    edits: list[Edit] = []
    for function in source.functions:
        kinds = {source.words[span[-1]]: source.code(span[:-1]) for span in function.arguments}
        edits += _second_indices(source, list(function.body.walk()), kinds.items())
    later = source.blocks.get("functions", range(0)).stop
    edits += _second_indices(source, [s for s in source.statements if s.span.start >= later], ())
    return apply(source, edits)


def _second_indices(
    source: Source, statements: list[Statement], arguments: Iterable[tuple[str, str]]
) -> Iterator[Edit]:
    axes = [(d.name, len(d.sizes)) for s in statements for d in source.declared(s.head)]
    for name, kind in arguments:
        axes.append((name, len(re.findall(r"[\[,]|vector|matrix", kind)) + ("matrix" in kind)))
    # Two scopes may give one name different types.
    deep = {name for name, _ in axes} - {name for name, count in axes if count < 2}
    for index in (k for statement in statements for k in statement.head):
        if source.words[index] in deep and source.words[index + 1] == "[":
            inside = source.inside(index + 1)
            if source.find(",", inside) == inside.stop and source.words[inside.stop + 1] != "[":
                yield before(source, inside.stop, ", :")


def with_overlaps_copied(source: Source) -> str:
    """In a branch on a parameter, stanli reads `x[2:4] = x[1:3]` while it writes."""
    edits = []
    for head in (s.head for s in source.statements if s.simple and not source.declares(s.head)):
        for target, operator, value in source.assignments(head):
            name = source.words[target.start]
            bare = set(source.outside(value, "["))
            # Arithmetic makes a copy of its own.
            copied = "?" not in bare and not bare.isdisjoint("+-*/")
            if len(target) > 1 and operator == "=" and name in bare and not copied:
                if compiler.types(source, (value,), value)[0] not in ("int", "real"):
                    edits += wrap(source, value, "{", "}[1]")
    return apply(source, edits)
