"""The terms that a program adds to its target, read from its text and its data.

Expressions are strings. Calls of the program's own functions, and sums kept in a variable such as
brms's `lprior`, are opened into their terms.
"""

from __future__ import annotations

import re
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from otstan.stan.expressions import Scope
from otstan.stan.program import Program
from otstan.stan.syntax import Source, Statement
from otstan.stan.tildes import tildes

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
_DENSITY = re.compile(r"\w+_lu?p[dm]f")
_ELEMENTWISE = re.compile(r"(?!multi_|dirichlet|lkj|\w*wishart)\w+_lu?pdf")
# Bounds recursion, and chains of definitions that each use the last one twice.
DEEPEST = 6
_read = lru_cache(maxsize=1024)(Source)


class Place(NamedTuple):
    """What encloses a statement."""

    loops: tuple[tuple[str, str], ...] = ()
    """Each variable, with its range."""
    tests: tuple[tuple[str, int], ...] = ()
    """Each condition that the data do not settle, with 1 for its `if` and -1 for its `else`."""
    depth: int = 0


class Term(NamedTuple):
    text: str
    place: Place
    sign: int = 1
    truncation: tuple[str, str] = ("", "")


class Assigned(NamedTuple):
    target: str
    operator: str
    value: str
    place: Place


def substituted(text: str, values: Mapping[str, str]) -> str:
    return _NAME.sub(lambda match: values.get(match[0], match[0]), text)


def grouped(text: str) -> str:
    return text if re.fullmatch(r"[\w.]+(\[[^\[\]]*\])*", text) else f"({text})"


def bare(text: str) -> str:
    """Without brackets around the whole."""
    source = _read(text)
    whole = text.startswith("(") and source.closer.get(0) == len(source.words) - 1
    return bare(source.code(source.inside(0))) if whole else text


def pieces(text: str, separator: str) -> list[str]:
    """The parts between separators outside any bracket, empty ones included."""
    source = _read(text)
    cut = source.find(separator, range(len(source.words)))
    if cut == len(source.words):
        return [text.strip()]
    token = source.tokens[cut]
    return [text[: token.start].strip(), *pieces(text[token.stop :], separator)]


def summands(text: str) -> Iterator[tuple[int, str]]:
    source = _read(text := bare(text))
    words, start, index = source.words, 0, 0
    cuts: list[int] = []
    while index < len(words):
        if words[index] == "?":
            cuts = []
            break
        if words[index] in ("+", "-") and (index == 0 or words[index - 1] not in "+-*/^"):
            cuts.append(index)
        index = source.closer.get(index, index) + 1
    if not cuts:
        yield 1, text
        return
    for cut in [*cuts, len(words)]:
        sign = -1 if start and words[start - 1] == "-" else 1
        if cut > start:
            yield from ((sign * s, part) for s, part in summands(source.code(range(start, cut))))
        start = cut + 1


def calls(text: str) -> Iterator[tuple[str, str, list[str]]]:
    """The text, the name and the arguments of each call."""
    source = _read(text)
    for opener, closer in sorted(source.closer.items()):
        if opener and source.words[opener] == "(" and source.words[opener - 1].isidentifier():
            arguments = [source.code(item) for item in source.arguments(source.inside(opener))]
            yield source.code(range(opener - 1, closer + 1)), source.words[opener - 1], arguments


def densities(text: str) -> list[tuple[str, str, list[str]]]:
    return [call for call in calls(text) if _DENSITY.fullmatch(call[1])]


def references(text: str) -> Iterator[tuple[str, list[str], int, int]]:
    """Each variable outside an index: its name, what its brackets hold, and where it lies."""
    source, index = _read(text), 0
    words = [*source.words, ""]
    while index < len(source.words):
        first, index, held = index, index + 1, []
        if words[first].isidentifier() and words[index] != "(":
            while words[index] == "[":
                held.append(source.code(source.inside(index)))
                index = source.closer[index] + 1
            yield words[first], held, source.tokens[first].start, source.tokens[index - 1].stop


def _listed(text: str) -> list[str]:
    """The items of `[a, b]` or `{a, b}`."""
    source = _read(text := text.removesuffix("'"))
    whole = text[0] in "[{" and source.closer[0] == len(source.words) - 1
    return pieces(text[1:-1], ",") if whole else []


class Reading:
    """`unknowns` are the parameters, and the data that are fitted as discrete parameters."""

    def __init__(
        self, program: Program, data: Mapping[str, Any], seed: int, unknowns: Collection[str]
    ) -> None:
        self.unknowns, self.source = set(unknowns), program.parsed
        self.declared = {
            d.name: d
            for block in ("data", "transformed data", "parameters", "transformed parameters")
            for d in program.declarations(block)
        }
        self.data = set(data) - self.unknowns
        self._derived = {d.name for d in program.declarations("transformed data")}
        self._scopes = Scope(program, data), Scope(program, data, seed)
        self.functions = {function.name for function in self.source.functions}
        self.assigned: dict[str, list[Assigned]] = defaultdict(list)
        self.terms: list[Term] = []
        self._opened = 0
        self._constants = set(self.data)
        for block in ("transformed data", "transformed parameters", "model"):
            if body := self.source.body(block):
                self._walk(self.source, body, Place(), {}, 0)
            if block == "transformed data":
                self._constants |= {name for name in self._derived if not self.depends(name)}

    def reach(self, text: str) -> set[str]:
        """The variables that an expression is computed from, at any remove."""
        found, pending = set(), _NAME.findall(text)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                for target, _, value, place in self.assigned.get(name, ()):
                    around = [test for test, _ in place.tests] + [span for _, span in place.loops]
                    pending += _NAME.findall(" ".join([target, value, *around]))
        return found

    def depends(self, text: str) -> set[str]:
        return self.reach(text) & self.unknowns

    def resolved(self, text: str) -> str:
        """With the definition in place of each variable that is only assigned once."""
        for _ in range(DEEPEST):
            for name, held, start, stop in reversed(list(references(text))):
                given = self.assigned.get(name, [])
                if len(given) == 1 and not held and name not in self._constants:
                    if given[0][:2] == (name, "=") and not given[0].place.tests:
                        text = text[:start] + grouped(given[0].value) + text[stop:]
        return bare(text)

    def constant(self, text: str) -> bool:
        return self._constants.issuperset(_NAME.findall(self._sized(text)))

    def value(self, text: str) -> Any:
        """The value of an expression of the data alone, or None."""
        if not self.constant(text := self._sized(text)):
            return None
        return self._scopes[not self._derived.isdisjoint(_NAME.findall(text))].value(text)

    def probed(self, text: str) -> float:
        """The value with an arbitrary number for each variable that is not data, or NaN.

        The same text always gets the same number, so equal values show equal expressions.
        """
        text = self._sized(text)
        for *_, start, stop in reversed(list(references(text))):
            if not self.constant(leaf := text[start:stop]):
                number = 0.2 + 0.6 * zlib.crc32(leaf.replace(" ", "").encode()) / 2**32
                text = f"{text[:start]}{number}{text[stop:]}"
        value = self.value(text)
        return (
            float(value) if getattr(value, "size", 1) == 1 and value is not None else float("nan")
        )

    def _sized(self, text: str) -> str:
        """The size of a parameter is known, though its value is not."""

        def size(match: re.Match[str]) -> str:
            sizes = self.declared[match[2]].sizes if match[2] in self.declared else ()
            if not sizes or match[2] in self._constants:
                return match[0]
            chosen = {"num_elements": sizes, "cols": sizes[-1:]}.get(match[1], sizes[:1])
            return grouped("*".join(map(grouped, chosen)))

        return re.sub(r"\b(size|rows|cols|num_elements)\((\w+)\)", size, self.resolved(text))

    def _walk(
        self, source: Source, statement: Statement, place: Place, names: dict[str, str], sign: int
    ) -> None:
        """`names` renames variables. A `return` adds to the target with `sign`, unless it is 0."""

        def code(span: range) -> str:
            return substituted(source.code(span), names)

        head, children = statement.head, statement.children
        word = source.words[head.start] if head else ""
        sides = [(child, place) for child in children]
        if word in ("if", "while"):
            test = code(head[1:])
            known = self.value(f"{test} ? 1 : 0") if word == "if" else None
            sides = [
                (child, place._replace(tests=(*place.tests, (test, side))))
                for child, side in zip(children, (1, -1), strict=False)
            ]
            if known is not None:
                sides = [(child, place) for child in (children[:1] if known else children[1:])]
        elif word == "for":
            own, span = source.words[head.start + 2], code(head[4:-1])
            variable = element = f"{own}__{place.depth}" if place.depth else own
            if len(pieces(span, ":")) == 1:
                element, span = f"{span}[{variable}]", f"1:size({span})"
            names = names | {own: element}
            sides = [(children[0], place._replace(loops=(*place.loops, (variable, span))))]
        elif statement.simple:
            self._simple(source, head, place, names, sign)
        elif not head:
            # A block that may be left early runs under the condition of that exit.
            for inner in (s for child in children for s in child.walk() if s.head):
                leaves = {"break", "continue", "return"} & {source.words[k] for k in inner.span}
                last = inner is children[-1] and leaves == {"return"}
                if source.words[inner.head.start] == "if" and leaves and not last:
                    place = place._replace(tests=(*place.tests, (code(inner.head[1:]), 1)))
            sides = [(child, place) for child in children]
        for child, within in sides:
            self._walk(source, child, within, names, sign)

    def _simple(
        self, source: Source, head: range, place: Place, names: dict[str, str], sign: int
    ) -> None:
        text, word = substituted(source.code(head), names), source.words[head.start]
        for _, name, arguments in calls(text):
            if name.endswith(("_lp", "_jacobian")):
                self._open(name, arguments, place, 0)
        if word == "return" and sign and len(head) > 1:
            self._add(text.removeprefix(word).strip(), place, sign)
        elif source.find("~", head) < head.stop:
            (tilde,) = tildes(Source(f"model {{{text};}}"))
            # The program's own densities drop only what the `_lupdf` calls in them drop.
            own = [k for k in ("pdf", "pmf") if f"{tilde.origin.name}_l{k}" in self.functions]
            drops = not own or "_lup" in self.source.code(self.source.blocks["functions"])
            suffix = ("lu" if drops else "l") + (own[0] if own else tilde.kind)
            self._add(tilde.call(suffix), place, 1, tilde.bounds or ("", ""))
        elif word not in ("print", "reject", "fatal_error"):
            for left, operator, right in source.assignments(head):
                target, value = (substituted(source.code(span), names) for span in (left, right))
                if target in ("target", "jacobian") and target not in self.declared:
                    self._add(value, place, 1)
                elif operator:
                    for name, *_ in references(target):
                        self.assigned[name].append(Assigned(target, operator, value, place))

    def _add(self, text: str, place: Place, sign: int, ends: tuple[str, str] = ("", "")) -> None:
        for own, part in summands(text):
            whole, name, arguments = next(calls(part), ("", "", []))
            given = list(self.assigned.get(part, [])) if part not in self._constants else []
            operators = [a.operator if a.target == part else "" for a in given]
            if operators[:1] == ["="] and {*operators[1:]} <= {"+", "-"} and place.depth < DEEPEST:
                for _, operator, value, there in given:
                    loops = tuple(dict.fromkeys(place.loops + there.loops))
                    tests = tuple(dict.fromkeys(place.tests + there.tests))
                    turned = -sign * own if operator == "-" else sign * own
                    self._add(value, Place(loops, tests, place.depth + 1), turned)
                continue
            if whole == part and _ELEMENTWISE.fullmatch(name) and (items := _listed(arguments[0])):
                for item in items:
                    self._add(
                        f"{name}({item} | {', '.join(arguments[1:])})", place, sign * own, ends
                    )
                continue
            name = re.sub(r"_lup([dm]f)$", r"_lp\1", name)
            # A density of the data is the likelihood, however it is computed.
            observed = _DENSITY.fullmatch(name) and not self.depends(arguments[0])
            closed = whole != part or observed or any(ends) or name.endswith("_lp")
            if closed or not self._open(name, arguments, place, sign * own):
                self.terms.append(Term(part, place, sign * own, ends))

    def _open(self, name: str, arguments: list[str], place: Place, sign: int) -> bool:
        """Read the body of one of the program's functions, as this call runs it."""
        source = self.source
        bodies = [f for f in source.functions if f.name == name and f.body.children]
        bodies = [f for f in bodies if len(f.arguments) == len(arguments)]
        if not bodies or place.depth >= DEEPEST:
            return False
        if len(bodies) > 1:
            # Overloads differ by type, which is not known here.
            place = place._replace(tests=(*place.tests, (name, 1)))
        self._opened += 1
        own = [d.name for s in bodies[0].body.walk() for d in source.declared(s.head)]
        names = {local: f"{local}__{self._opened}" for local in own}
        for span, argument in zip(bodies[0].arguments, arguments, strict=True):
            names[source.words[span[-1]]] = grouped(argument)
        self._walk(source, bodies[0].body, place._replace(depth=place.depth + 1), names, sign)
        return True
