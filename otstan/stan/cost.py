"""A guess of what one evaluation of a program costs, from its text and the size of its data.

A fit plans by this and not by a clock, so that one seed always gives the same draws. It is meant
to be right to a factor of a few, and a wrong guess costs only time.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from otstan.stan.syntax import Source, Statement

# In microseconds on the embedded engine: a call of the model, an operator or a function of scalars,
# and the same for each element of a container.
ENTRY, OPERATOR, FUNCTION, ELEMENT, ELEMENT_FUNCTION = 1.0, 0.004, 0.03, 0.0005, 0.005
SOLVER, FACTORISATION = 200.0, 0.003
UNKNOWN_TRIPS = 10
_INTEGRATES = re.compile(r"(integrate|ode|dae)(_|$)")
_SOLVES = re.compile(r"(solve|algebra_solver|laplace)(_|$)")
_FACTORISES = re.compile(
    r"cholesky_decompose|inverse|determinant|eigen|mdivide|multi_normal$|_exp$"
)


def microseconds(source: Source, data: Mapping[str, Any], *, integrals: bool = True) -> float:
    """Without `integrals`, differential equations and quadratures count as free."""
    reader = _Reader(source, data, integrals)
    for block in ("data", "transformed data", "parameters"):
        reader.cost(source.body(block))
    return ENTRY + sum(reader.cost(source.body(b)) for b in ("transformed parameters", "model"))


class _Reader:
    def __init__(self, source: Source, data: Mapping[str, Any], integrals: bool) -> None:
        self.source, self.integrals = source, integrals
        self.integers = {name: value for name, value in data.items() if isinstance(value, int)}
        self.shapes = {n: v.shape for n, v in data.items() if isinstance(v, np.ndarray)}
        # A size that cannot be read is most often the number of observations.
        self.longest = max((max(shape) for shape in self.shapes.values()), default=UNKNOWN_TRIPS)
        self.bodies = {function.name: function.body for function in source.functions}

    def size(self, expression: str) -> int:
        """That of its largest term, which is near enough for `N - 1` or `K + 1:T`."""
        terms = re.findall(r"\w+", expression)
        known = [int(t) if t.isdigit() else self.integers.get(t, self.longest) for t in terms]
        return max([1, *known])

    def cost(self, statement: Statement | None) -> float:
        if statement is None:
            return 0.0
        source, head = self.source, statement.head
        if statement.simple:
            for declaration in source.declared(head):
                self.shapes.setdefault(declaration.name, tuple(map(self.size, declaration.sizes)))
            return (
                self._simple(head) if not source.declares(head) or "=" in self._words(head) else 0
            )
        inner = [self.cost(child) for child in statement.children]
        word = source.words[head.start] if head else ""
        if word == "for":
            return self.size(source.code(head[4:]).rpartition(":")[2]) * sum(inner)
        return (
            max(inner) if word == "if" else sum(inner) * (UNKNOWN_TRIPS if word == "while" else 1)
        )

    def _words(self, span: range) -> list[str]:
        return self.source.words[span.start : span.stop]

    def _simple(self, head: range) -> float:
        words, source = self._words(head), self.source
        shapes = [(1,)]
        for index in (i for i in head if source.words[i] in self.shapes):
            indices = (
                source.split(source.inside(index + 1)) if source.words[index + 1] == "[" else ()
            )
            fixed = sum(":" not in self._words(span) for span in indices)
            shapes.append(self.shapes[source.words[index]][fixed:] or (1,))
        elements, length = max(map(math.prod, shapes)), max(map(max, shapes))
        total = OPERATOR * sum(map(words.count, "+-*/^")) + ELEMENT * elements
        for name in source.called(head):
            # Taking a function's body out meanwhile ends any recursion.
            own = [n for n in (name, f"{name}_lpdf", f"{name}_lpmf") if n in self.bodies]
            if own:
                body = self.bodies.pop(own[0])
                total += self.cost(body)
                self.bodies[own[0]] = body
            elif _INTEGRATES.match(name):
                total += SOLVER * self.integrals
            elif _SOLVES.match(name):
                total += SOLVER
            else:
                total += FUNCTION + ELEMENT_FUNCTION * length
                total += FACTORISATION * elements**1.5 * bool(_FACTORISES.search(name))
        return total
