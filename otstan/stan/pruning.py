"""Generated quantities without some of their variables, and without all that needs those."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from otstan.stan.edits import Edit, apply, replace
from otstan.stan.rewrite import without_blocks
from otstan.stan.syntax import Source, Statement, parse

GENERATED = "generated quantities"


def needs(source: Source) -> dict[str, set[str]]:
    """For each variable of the block, those that its value depends on, and itself.

    Locals of one name count as one variable, which can only add to the sets.
    """
    body = source.body(GENERATED)
    statements = list(body.walk()) if body else []
    direct: dict[str, set[str]] = {
        d.name: set() for s in statements for d in source.declared(s.head)
    }
    for statement in statements:
        deciding = _deciding(source, statement)
        for inner in statement.walk():
            for name in _written(source, inner) & direct.keys():
                direct[name] |= deciding & direct.keys()
    closed = {}
    for name in direct:
        found = [name]
        for other in found:
            found += direct[other].difference(found)
        closed[name] = set(found)
    return closed


def _words(source: Source, span: range) -> set[str]:
    return set(source.words[span.start : span.stop])


def _written(source: Source, statement: Statement) -> set[str]:
    targets = [a.target for a in source.assignments(statement.head)] if statement.simple else []
    # The target of an unpacking is a list in brackets.
    spans = (source.split(t[1:-1]) if source.words[t.start] == "(" else [t] for t in targets)
    return {source.words[span.start] for items in spans for span in items}


def _deciding(source: Source, statement: Statement) -> set[str]:
    """The names that a statement reads itself, and those that decide when its loop is left."""
    names = _words(source, statement.head)
    if statement.head and source.words[statement.head.start] in ("for", "while"):
        for inner in statement.walk():
            if not _words(source, inner.span).isdisjoint(("break", "continue")):
                names |= _words(source, inner.head)
    return names


@lru_cache(maxsize=64)
def keeping(text: str, names: frozenset[str]) -> str:
    """The program with only these generated variables, and what they need."""
    if not names or (body := parse(text).body(GENERATED)) is None:
        return without_blocks(text, GENERATED)
    source = parse(apply(parse(text), _one_at_a_time(parse(text), body)))
    needed = needs(source)
    dropped = set(needed).difference(*(needed[name] for name in names))
    return apply(source, _without(source, source.body(GENERATED) or body, dropped))


def _one_at_a_time(source: Source, body: Statement) -> Iterator[Edit]:
    """Part `real a, b;` into two declarations."""
    for head in (s.head for s in body.walk() if source.declares(s.head)):
        first, *others = source.assignments(head)
        kind = source.code(range(head.start, first.target.start))
        yield from (replace(source, other.target.start - 1, f"; {kind} ") for other in others)


def _without(source: Source, statement: Statement, dropped: set[str]) -> Iterator[Edit]:
    written = set().union(*(_written(source, inner) for inner in statement.walk()))
    idle = bool(statement.head) and bool(written) and written <= dropped
    if idle or not dropped.isdisjoint(_deciding(source, statement)):
        yield replace(source, statement.span, "{}")
        return
    for child in statement.children:
        yield from _without(source, child, dropped)
