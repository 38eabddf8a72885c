"""Just enough of Stan's grammar to find includes, blocks, statements and declarations.

Stan's own compiler judges a program first, so only the tokenizer meets invalid text.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/)
    |\#include[ \t]*(?:"[^"\n]*"|<[^>\n]*>|[^\s;]+)
    |"[^"\n]*"
    |[A-Za-z_]\w*
    |(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?i?
    |[<>=!]=|.""",
    re.VERBOSE | re.DOTALL,
)
_OPENERS = ("(", "[", "{")
_CLOSERS = (")", "]", "}")
_HEADERS = ("if", "for", "while", "profile")

_VECTORS = (
    "vector row_vector simplex unit_vector sum_to_zero_vector ordered positive_ordered "
    "complex_vector complex_row_vector"
).split()
_MATRICES = (
    "matrix complex_matrix cov_matrix corr_matrix cholesky_factor_cov cholesky_factor_corr "
    "row_stochastic_matrix column_stochastic_matrix sum_to_zero_matrix"
).split()
_TYPES = frozenset(["int", "real", "complex", "array", "tuple", *_VECTORS, *_MATRICES])


class Token(NamedTuple):
    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class Declaration:
    """A variable at the top level of a block. Sizes and bounds are Stan expressions."""

    name: str
    base: str
    """The type without `array`: "int", "simplex", "tuple" and so on."""
    sizes: tuple[str, ...] = ()
    """One for each axis: the array's first, then the vector's or matrix's."""
    lower: str | None = None
    upper: str | None = None
    parts: tuple[Declaration, ...] = ()
    """The members of a tuple."""
    array_rank: int = 0
    type_text: str = ""


def tokenize(text: str) -> list[Token]:
    return [Token(m[0], m.start(), m.end()) for m in _TOKEN.finditer(text) if not m["skip"]]


class Source:
    """The tokens of a program whose includes are expanded. Spans are ranges of token indices."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenize(text)
        self.words = [token.text for token in self.tokens]
        self.closer: dict[int, int] = {}
        opened: list[int] = []
        for index, word in enumerate(self.words):
            if word in _OPENERS:
                opened.append(index)
            elif word in _CLOSERS and opened:
                self.closer[opened.pop()] = index
        self.blocks: dict[str, range] = {}
        """What lies between the braces of each block."""
        start = 0
        while (brace := self.find("{", range(start, len(self.words)))) in self.closer:
            self.blocks[" ".join(self.words[start:brace])] = range(brace + 1, self.closer[brace])
            start = self.closer[brace] + 1

    def find(self, word: str, span: range) -> int:
        """The first `word` outside any bracket, or the end of the span."""
        index = span.start
        while index < span.stop and self.words[index] != word:
            index = self.closer.get(index, index) + 1
        return min(index, span.stop)

    def split(self, span: range) -> Iterator[range]:
        """The items of a list with commas."""
        while span:
            comma = self.find(",", span)
            yield range(span.start, comma)
            span = range(comma + 1, span.stop)

    def inside(self, opener: int) -> range:
        return range(opener + 1, self.closer[opener])

    def code(self, span: range) -> str:
        """The span's text on one line, without comments."""
        tokens = self.tokens
        return "".join(
            " " * (i > span.start and tokens[i].start > tokens[i - 1].stop) + tokens[i].text
            for i in span
        )

    def statements(self, span: range, *, nested: bool) -> Iterator[range]:
        """Statements that end in a semicolon, without it; within braces only if `nested`."""
        index = span.start
        while index < span.stop:
            word = self.words[index]
            if word in _HEADERS and index + 1 in self.closer:
                index = self.closer[index + 1] + 1
            elif word in ("else", "}", ";"):
                index += 1
            elif word == "{" and not self._opens_array(index):
                index = index + 1 if nested else self.closer[index] + 1
            else:
                stop = self._statement_end(range(index, span.stop))
                if self.words[stop] == ";":
                    yield range(index, stop)
                index = stop

    def _opens_array(self, brace: int) -> bool:
        span = self.inside(brace)
        return bool(span) and self.words[span.stop - 1] not in (";", "}")

    def _statement_end(self, span: range) -> int:
        """The semicolon, or the brace that follows a function's signature."""
        index = span.start
        while index < span.stop and self.words[index] != ";":
            if self.words[index] == "{" and self.words[index - 1] == ")" and index > span.start:
                break
            index = self.closer.get(index, index) + 1
        return index

    def declarations(self, block: str) -> Iterator[Declaration]:
        for span in self.statements(self.blocks.get(block, range(0)), nested=False):
            if self.words[span.start] in _TYPES:
                _, stop = self._declaration("", span.start)
                for item in self.split(range(stop, span.stop)):
                    yield self._declaration(self.words[item.start], span.start)[0]

    def _declaration(self, name: str, start: int) -> tuple[Declaration, int]:
        """Read the type that begins at `start`, and find where it ends."""
        index, sizes = start, []
        if self.words[index] == "array":
            sizes = [self.code(item) for item in self.split(self.inside(index + 1))]
            index = self.closer[index + 1] + 1
        array_rank, base = len(sizes), self.words[index]
        index += 1
        parts: tuple[Declaration, ...] = ()
        if base == "tuple":
            members = enumerate(self.split(self.inside(index)), 1)
            parts = tuple(self._declaration(f"{name}.{k}", item.start)[0] for k, item in members)
            index = self.closer[index] + 1
        bounds = {}
        if self.words[index] == "<":
            stop = self.find(">", range(index, len(self.words)))
            for item in self.split(range(index + 1, stop)):
                bounds[self.words[item.start]] = self.code(item[2:])
            index = stop + 1
        if self.words[index] == "[":
            own = [self.code(item) for item in self.split(self.inside(index))]
            sizes += own * 2 if base in _MATRICES and len(own) == 1 else own
            index = self.closer[index] + 1
        lower, upper, text = (
            bounds.get("lower"),
            bounds.get("upper"),
            self.code(range(start, index)),
        )
        return Declaration(name, base, tuple(sizes), lower, upper, parts, array_rank, text), index
