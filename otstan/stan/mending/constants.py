"""Constants that stanli goes on reading after a branch or a `while` has overwritten them.

In `real k = 1; if (x > 0) k = -1; if (k > 0) …`, it decides the last condition as it loads. It
forgets the constant at a plain `k = k;` after the branch. That of one element will not do: it
may write the old constant back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

from otstan.stan.edits import Edit, after, apply, before, wrap
from otstan.stan.syntax import GENERATED, Source, Statement


def with_late_statements_whole(source: Source) -> str:
    """stanli overlooks a `while`, and a branch in a loop whose length the statement itself counts.
    Inside a `while` of one turn, the statement waits whole, as `_Generated` expects."""
    spans = [s.span for s in _Generated.after_parameters(source, GENERATED).overlooked()]
    return apply(source, [e for s in spans for e in wrap(source, s, "while (1) {", " break;}")])


def with_constants_forgotten(source: Source) -> str:
    edits: list[Edit] = []
    for function in source.functions:
        # Any argument may vary, for all that the function can tell.
        arguments = {source.words[span[-1]] for span in function.arguments}
        edits += _Flow(source, [function.body], arguments).edits()
    edits += _Flow.after_parameters(source, "model").edits()
    return apply(source, [*edits, *_Generated.after_parameters(source, GENERATED).edits()])


def branches_on_parameters(source: Source) -> bool:
    """Whether a branch, a loop or an integer of the density may differ from point to point."""
    flow = _Flow.after_parameters(source, "model")
    return any(map(flow._is_decided_late, flow.bodies))


class _Flow:
    """Variables of one name count as one, which only ever adds statements that change nothing."""

    def __init__(self, source: Source, bodies: list[Statement], inputs: set[str]) -> None:
        self.source, self.bodies = source, bodies
        statements = [statement for body in bodies for statement in body.walk()]
        writes = [
            (source.words[a.target.start], (*a.target[1:], *a.value), a.operator == "=")
            for s in statements
            if s.simple
            for a in source.assignments(s.head)
            if a.operator
        ]
        declared = [d for s in statements for d in source.declared(s.head)]
        self.integers = {d.name for d in declared if d.base == "int"}
        self.lone = self.integers - {d.name for d in declared if d.base != "int" or d.sizes}
        self.containers = {d.name for d in declared if d.sizes}
        self.statements, self.writes = statements, writes
        self.moving = self._spread(inputs, lambda statement: self._varies(statement.head))
        """What may differ from one point or draw to the next."""
        self.varying = self._spread(inputs, self._waits)
        """What stanli cannot know as it loads."""
        # stanli keeps track of what is computed from a parameter.
        computed = {d.name for d in source.declarations("parameters")}
        self.constant = {d.name for d in declared} & {
            name
            for name, reads, sets in writes
            if sets and computed.isdisjoint(source.words[k] for k in reads)
        }
        """What may hold a constant at some time."""

    @classmethod
    def after_parameters(cls, source: Source, block: str) -> Self:
        bodies = filter(None, map(source.body, ("transformed parameters", block)))
        return cls(source, list(bodies), {d.name for d in source.declarations("parameters")})

    def _spread(self, inputs: set[str], waits: Callable[[Statement], bool]) -> set[str]:
        """All that is computed from the inputs, or written in a statement that `waits`."""
        self.varying = set(inputs)
        while True:
            known = len(self.varying)
            self.varying |= {name for name, reads, _ in self.writes if self._varies(reads)}
            for statement in (s for s in self.statements if s.children and waits(s)):
                self.varying |= self._written(statement) | self._counter(statement)
            if len(self.varying) == known:
                return self.varying

    def _waits(self, statement: Statement) -> bool:
        """Whether stanli leaves the whole of this compound statement until it has a point."""
        return self._is_while(statement) or self._varies(statement.head)

    def _is_while(self, statement: Statement) -> bool:
        return self.source.words[statement.span.start] == "while"

    def _varies(self, indices: range | tuple[int, ...], among: set[str] | None = None) -> bool:
        words, names = (
            (self.source.words[k] for k in indices),
            self.varying if among is None else among,
        )
        return any(word in names or word.endswith("_rng") for word in words)

    def _counter(self, statement: Statement) -> set[str]:
        words, start = self.source.words, statement.span.start
        counts = words[start] == "for" and self._varies(statement.head)
        return {words[start + 2]} if counts else set()

    def _written(self, statement: Statement) -> set[str]:
        """The variables from outside that a statement assigns."""
        source, heads = self.source, [s.head for s in statement.walk() if s.simple]
        assigned = {source.words[a.target.start] for h in heads for a in source.assignments(h)}
        return assigned - {d.name for head in heads for d in source.declared(head)}

    def _is_decided_late(self, statement: Statement) -> bool:
        """Whether it holds a `while`, or a branch, a loop or an integer that varies."""
        return any(
            self._is_while(s) or (self._varies(s.head) and (s.children or self._sets_integer(s)))
            for s in statement.walk()
        )

    def _sets_integer(self, statement: Statement) -> bool:
        targets = (a.target.start for a in self.source.assignments(statement.head))
        return any(self.source.words[k] in self.integers for k in targets)

    def edits(self) -> Iterator[Edit]:
        for body in self.bodies:
            for child in body.children:
                yield from self._edits(child, None, set())

    def _edits(
        self, statement: Statement, loop: Statement | None, hidden: set[str]
    ) -> Iterator[Edit]:
        """The `hidden` containers hold no constant anywhere in the `loop` around the statement."""
        source = self.source
        if not statement.children or not self._is_decided_late(statement):
            return
        names = self._written(statement) & self.constant - hidden
        stale = (
            names & self._replaced(statement) & self._read(statement) & self.integers - self.lone
        )
        if stale and self._varies(statement.head, self.moving):
            # No rewrite was found to cure these arrays of integers.
            raise RuntimeError(f"unsupported: one branch both replaces and reads {min(stale)}")
        looping = source.words[statement.span.start] in ("for", "while")
        steady = names & self._steady(statement) if looping else set()
        for k in sorted(steady | names & self._read_too_soon(statement)):
            # A `while` that never turns gives stanli a value that it cannot know.
            yield before(source, statement.span.start, f"while (pi() < 0) {k} = {k}; {k} = {k}; ")
        if loop is not None:
            # What no turn reads can wait until the loop has ended.
            names &= self._read(loop)
        around = statement if looping else loop, hidden | steady
        for child in statement.children:
            if statement.head and child.children and child.head:
                # A header's lone statement needs braces to be followed by another.
                if found := list(self._edits(child, *around)):
                    yield from [before(source, child.span.start, "{"), *found]
                    yield after(source, child.span.stop - 1, "}")
                continue
            # The braces of a header's own body add nothing to it.
            for part in child.children if statement.head else (child,):
                yield from self._edits(part, *around)
        # Braces around the two would make stanli run them as one, and keep the constant.
        yield from (after(source, statement.span[-1], f" {k} = {k};") for k in sorted(names))

    def _steady(self, loop: Statement) -> set[str]:
        """The containers to forget before a loop, since a copy in each turn would take the square
        of their size. One that is only written in parts does not become a constant again."""
        parts = (s for child in loop.children for s in child.walk() if s.children and s.head)
        late = {name for s in parts if self._is_decided_late(s) for name in self._written(s)}
        return late & self._read(loop) & self.containers - self._replaced(loop)

    def _read_too_soon(self, statement: Statement) -> set[str]:
        """The variables whose old constants stanli may read within the statement itself."""
        return set()

    def _replaced(self, statement: Statement) -> set[str]:
        """The variables that it declares, or assigns whole."""
        source, heads = self.source, (s.head for s in statement.walk() if s.simple)
        targets = (a.target for head in heads for a in source.assignments(head))
        return {source.words[target.start] for target in targets if len(target) == 1}

    def _read(self, loop: Statement) -> set[str]:
        source, heads = self.source, [s.head for s in loop.walk()]
        targets = {
            a.target.start for s in loop.walk() if s.simple for a in source.assignments(s.head)
        }
        return {source.words[k] for head in heads for k in head if k not in targets}


class _Generated(_Flow):
    """Among generated quantities, a whole statement of the top level waits if any part does."""

    @cached_property
    def _top(self) -> list[Statement]:
        body = self.source.body(GENERATED)
        return [statement for statement in body.children if statement.children] if body else []

    def _waits(self, statement: Statement) -> bool:
        top = statement in self._top
        return super()._waits(statement) or (top and self._is_decided_late(statement))

    def _read_too_soon(self, statement: Statement) -> set[str]:
        return self._read(statement) - self.lone if statement in self._top else set()

    def overlooked(self) -> Iterator[Statement]:
        words = self.source.words
        for statement in (s for s in self._top if not self._is_while(s)):
            own, parts = self._replaced(statement), [s for s in statement.walk() if s.children]
            counted = (s for s in parts if own.intersection(words[k] for k in s.head))
            loops = (s for s in counted if words[s.span.start] == "for")
            if any(map(self._is_while, parts)) or any(map(self._is_decided_late, loops)):
                yield statement

    def edits(self) -> Iterator[Edit]:
        for statement in self._top:
            yield from self._edits(statement, None, set())
