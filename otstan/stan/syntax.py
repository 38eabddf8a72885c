"""Just enough of Stan's grammar to find includes, blocks, functions, statements and calls.

Stan's own compiler judges a program first, so only the tokenizer meets invalid text.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

GENERATED = "generated quantities"
# The types that are made of probabilities which sum to one.
SIMPLEXES = ("simplex", "row_stochastic_matrix", "column_stochastic_matrix")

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
# A bracket may follow these words, but they call no function.
_KEYWORDS = frozenset([*_HEADERS, *"else in return tuple target print reject fatal_error".split()])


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
    offset: str | None = None
    multiplier: str | None = None

    @property
    def local_type(self) -> str:
        """The type without its constraints, as a local variable must have it."""
        outer, own = self.sizes[: self.array_rank], self.sizes[self.array_rank :]
        base = self.base
        if own and not base.startswith(("row_vector", "complex")):
            base = "vector" if len(own) == 1 else "matrix"
        array = f"array[{', '.join(outer)}] " if outer else ""
        return array + base + (f"[{', '.join(own)}]" if own else "")


class Statement(NamedTuple):
    span: range
    """All of it, with its semicolon or its braces."""
    head: range
    """A simple statement without its semicolon, a header such as `if (…)`, or nothing."""
    children: tuple[Statement, ...] = ()

    @property
    def simple(self) -> bool:
        return bool(self.head) and not self.children

    def walk(self) -> Iterator[Statement]:
        yield self
        for child in self.children:
            yield from child.walk()


class Function(NamedTuple):
    name: str
    result: range
    arguments: tuple[range, ...]
    """Each with its type and its name."""
    body: Statement
    """A bare semicolon in a forward declaration."""

    @property
    def span(self) -> range:
        return range(self.result.start, self.body.span.stop)


class Call(NamedTuple):
    """A call of a function, or the distribution after a `~`."""

    name: str
    index: int  # type: ignore[assignment]
    arguments: tuple[range, ...]
    """The variate comes first, also where it stands before a `~`."""
    statement: range | None = None
    """The statement without its semicolon, if it is a `~`."""


class Assignment(NamedTuple):
    """One variable of a declaration, or an assignment."""

    target: range
    operator: str
    """`=`, the operator of `+=` and its kin, or nothing if a declaration gives no value."""
    value: range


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

    def outside(self, span: range, brackets: str = "([{") -> Iterator[str]:
        """The words that are not within any of these brackets."""
        index = span.start
        while index < span.stop:
            yield (word := self.words[index])
            index = (self.closer[index] if word in brackets else index) + 1

    def split(self, span: range) -> Iterator[range]:
        """The items of a list with commas."""
        while span:
            comma = self.find(",", span)
            yield range(span.start, comma)
            span = range(comma + 1, span.stop)

    def members(self, opener: int) -> Iterator[range]:
        """The types in a tuple's brackets. A comma between two bounds parts none."""
        start = self.inside(opener).start
        for item in self.split(self.inside(opener)):
            words = [*self.outside(range(start, item.stop))]
            if words.count("<") == words.count(">"):
                yield range(start, item.stop)
                start = item.stop + 1

    def inside(self, opener: int) -> range:
        return range(opener + 1, self.closer[opener])

    def code(self, span: range) -> str:
        """The span's text on one line, without comments."""
        tokens = self.tokens
        return "".join(
            " " * (i > span.start and tokens[i].start > tokens[i - 1].stop) + tokens[i].text
            for i in span
        )

    def body(self, block: str) -> Statement | None:
        """A block other than the functions, as one statement in braces."""
        return self._bodies.get(block)

    @cached_property
    def _bodies(self) -> dict[str, Statement]:
        spans = {name: span for name, span in self.blocks.items() if name != "functions"}
        return {name: self._statement(span.start - 1) for name, span in spans.items()}

    @cached_property
    def functions(self) -> tuple[Function, ...]:
        span, found = self.blocks.get("functions", range(0)), []
        start = index = span.start
        while (index := self.find("(", range(index, span.stop))) < span.stop:
            if self.words[index - 1] == "tuple":
                index = self.closer[index] + 1
                continue
            arguments = tuple(self.split(self.inside(index)))
            body = self._statement(self.closer[index] + 1)
            found.append(Function(self.words[index - 1], range(start, index - 1), arguments, body))
            start = index = body.span.stop
        return tuple(found)

    @cached_property
    def statements(self) -> tuple[Statement, ...]:
        """Every statement of the program, at any depth, in order."""
        bodies = [*(function.body for function in self.functions), *self._bodies.values()]
        return tuple(statement for body in bodies for statement in body.walk())

    @cached_property
    def calls(self) -> tuple[Call, ...]:
        found = []
        for head in (statement.head for statement in self.statements):
            for index in head:
                name = self.words[index]
                if self.words[index + 1] != "(" or not name.isidentifier() or name in _KEYWORDS:
                    continue
                inside = self.inside(index + 1)
                if self.words[index - 1] == "~":
                    arguments = (range(head.start, index - 1), *self.split(inside))
                    found.append(Call(name, index, arguments, head))
                else:
                    found.append(Call(name, index, self.arguments(inside)))
        return tuple(found)

    def arguments(self, span: range) -> tuple[range, ...]:
        """The items of a list with commas, of which the first may be a bar."""
        bar = self.find("|", span)
        while bar < span.stop and self.words[bar + 1] == "|":
            bar = self.find("|", range(bar + 2, span.stop))
        before, after = range(span.start, bar), range(bar + 1, span.stop)
        return (*self.split(before), *self.split(after))

    def called(self, span: range) -> set[str]:
        """The names of the functions that the span calls."""
        words = self.words
        return {
            words[i] for i in span if words[i + 1] == "(" and words[i].isidentifier()
        } - _KEYWORDS

    def declares(self, head: range) -> bool:
        return bool(head) and self.words[head.start] in _TYPES

    def assignments(self, head: range) -> list[Assignment]:
        """What a simple statement declares or assigns."""
        items = [head]
        if declares := self.declares(head):
            items = list(self.split(range(self._declaration("", head.start)[1], head.stop)))
        found = []
        for item in items:
            stop = equals = self.find("=", item)
            if equals == item.stop:
                found += [Assignment(item, "", range(0))] * declares
                continue
            while self.words[stop - 1] in ("+", "-", "*", "/", "."):
                stop -= 1
            operator = "".join(self.words[stop:equals]) or "="
            found.append(
                Assignment(range(item.start, stop), operator, range(equals + 1, item.stop))
            )
        return found

    def _statement(self, start: int) -> Statement:
        word = self.words[start]
        if word in _HEADERS and start + 1 in self.closer:
            head = range(start, self.closer[start + 1] + 1)
            children = [self._statement(head.stop)]
            if word == "if" and self.words[children[0].span.stop] == "else":
                children.append(self._statement(children[0].span.stop + 1))
            return Statement(range(start, children[-1].span.stop), head, tuple(children))
        if word == "{" and not self._opens_array(start):
            children, index = [], start + 1
            while index < self.closer[start]:
                children.append(self._statement(index))
                index = children[-1].span.stop
            return Statement(range(start, index + 1), range(start, start), tuple(children))
        stop = self.find(";", range(start, len(self.words)))
        return Statement(range(start, stop + 1), range(start, stop))

    def _opens_array(self, brace: int) -> bool:
        span = self.inside(brace)
        return bool(span) and self.words[span.stop - 1] not in (";", "}")

    def declarations(self, block: str) -> Iterator[Declaration]:
        body = self.body(block)
        for statement in body.children if body else ():
            yield from self.declared(statement.head)

    def declared(self, head: range) -> list[Declaration]:
        """The variables that a statement declares, if any."""
        found = self.assignments(head) if self.declares(head) else []
        return [self._declaration(self.words[a.target.start], head.start)[0] for a in found]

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
            members = enumerate(self.members(index), 1)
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
        lower, upper, *affine = map(bounds.get, ("lower", "upper", "offset", "multiplier"))
        rest = parts, array_rank, self.code(range(start, index))
        return Declaration(name, base, tuple(sizes), lower, upper, *rest, *affine), index


@lru_cache(maxsize=16)
def parse(text: str) -> Source:
    """Most rewrites leave most programs as they are, and so share one reading of them."""
    return Source(text)
