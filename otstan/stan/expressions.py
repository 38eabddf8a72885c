"""Values of the sizes and bounds in declarations.

A literal or a name is looked up. Anything else is run by the embedded engine in a small program of
its own, so that Stan's arithmetic and functions are not written a second time here.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from otstan.errors import OtstanError
from otstan.stan import embedded, rewrite
from otstan.stan.program import Program
from otstan.stan.syntax import Declaration, tokenize

_LITERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"NaN|-?Infinity")
_RESULT = "otstan_expression_value"


def to_json(value: Any) -> str:
    """A checked value as Stan JSON, with NaN and the infinities in quotes."""
    if isinstance(value, tuple):
        return "{" + ",".join(f'"{k}":{to_json(part)}' for k, part in enumerate(value, 1)) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(to_json, value)) + "]"
    array = np.asarray(value)
    text = json.dumps(array.tolist(), separators=(",", ":"))
    return text if np.isfinite(array).all() else _NOT_FINITE.sub(r'"\g<0>"', text)


class Scope:
    """The data checked so far. With a `seed` they are complete, and transformed data are seen."""

    def __init__(self, program: Program, values: Mapping[str, Any], seed: int | None = None):
        self._program, self._values, self._seed = program, values, seed
        self._known: dict[str, float | None] = {}

    def shape(self, declaration: Declaration) -> tuple[int | None, ...]:
        sizes = map(self.value, declaration.sizes)
        return tuple(None if size is None else int(size) for size in sizes)

    def value(self, expression: str) -> Any:
        """None if the expression cannot be evaluated."""
        if expression in self._values:
            return self._values[expression]
        if _LITERAL.fullmatch(expression):
            return float(expression)
        if expression not in self._known:
            self._known[expression] = self._run(expression)
        return self._known[expression]

    def _run(self, expression: str) -> float | None:
        source = self._program.parsed
        bodies = {name: source.code(span) for name, span in source.blocks.items()}
        words = {token.text for token in tokenize(expression)}
        calls = any(f"{word}(" in bodies.get("functions", "").replace(" (", "(") for word in words)
        whole = self._seed is not None
        used = [
            declaration
            for declaration in self._program.declarations("data")
            if declaration.name in self._values and (whole or declaration.name in words)
        ]
        if any(declaration.base == "tuple" for declaration in used):
            return None
        text = (
            f"functions {{{bodies.get('functions', '') if calls or whole else ''}}}\n"
            f"data {{{' '.join(map(self._declare, used))}}}\n"
            f"transformed data {{{bodies.get('transformed data', '') if whole else ''}}}\n"
            f"generated quantities {{real {_RESULT} = {expression};}}"
        )
        data = ",".join(f'"{d.name}":{to_json(self._values[d.name])}' for d in used)
        try:
            text, seed = rewrite.without_prints(text), self._seed or 0
            model = embedded.load(text, f"{{{data}}}", seed).model
            row = model.param_constrain(np.empty(0), include_gq=True, rng=model.new_rng(0))
        except (RuntimeError, OtstanError):
            return None
        return float(row[0]) if model.param_num(include_gq=True) else None

    def _declare(self, declaration: Declaration) -> str:
        """Declare a checked value with literal sizes and no constraint."""
        sizes = tuple(map(str, np.shape(self._values[declaration.name])))
        return f"{replace(declaration, sizes=sizes).local_type} {declaration.name};"
