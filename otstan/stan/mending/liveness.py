"""Keeping the computations whose results go unused.

Stan rejects a point at which any of them fails. stanli's optimiser removes them, and the support of
the posterior grows with no error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from otstan.stan.edits import Edit, after, apply, wrap
from otstan.stan.effects import kept, kept_variable, may_act
from otstan.stan.syntax import Source, Statement


def with_checks_kept(source: Source) -> str:
    blocks = map(source.body, ("transformed parameters", "model"))
    edits = list(_keep(source, [body for body in blocks if body], set()))
    for block in ("transformed data", "generated quantities"):
        if body := source.body(block):
            edits += _keep(source, [body], {d.name for d in source.declarations(block)})
    acting = {c.name for c in source.calls if any(may_act(source, a) for a in c.arguments)}
    for function in source.functions:
        read: set[str] = set()
        edits += _keep(source, [function.body], read)
        # Once the function is inlined, an argument is computed only where it is read.
        unread = {source.words[span.stop - 1] for span in function.arguments} - read
        if unread and function.body.children and function.name in acting:
            keeps = " ".join(map(kept, sorted(unread)))
            edits.append(after(source, function.body.span.start, keeps))
    return apply(source, edits)


def _keep(source: Source, bodies: Iterable[Statement], read: set[str]) -> Iterator[Edit]:
    """Go backwards, with the names that later statements `read`.

    Ignoring branches and loops only ever keeps more than is needed.
    """
    for statement in reversed([statement for body in bodies for statement in body.walk()]):
        span, head, _ = statement
        assignments = source.assignments(head) if statement.simple else []
        if not assignments or source.words[head.start] == "target":
            read.update(source.words[index] for index in head)
            continue
        for target, operator, value in reversed(assignments):
            name = source.words[target.start]
            used = name in read
            if len(target) == 1 and operator in ("=", ""):
                read.discard(name)
            if not used and not may_act(source, value):
                continue
            read.update(source.words[index] for index in (*target[1:], *value))
            if used:
                continue
            if source.declares(head):
                yield after(source, head.stop, f" {kept_variable(name)}")
            else:
                yield from wrap(source, span, "{", f" {kept_variable(name)}}}")
