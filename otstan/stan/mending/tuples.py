"""Tuples, which stanli lacks, as one variable for each member.

An array of tuples becomes a tuple of arrays. A function takes the members as arguments, and has one
copy for each member that it returns.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from otstan.stan import columns
from otstan.stan.edits import Edit, apply, one_line, replace
from otstan.stan.effects import kept, may_act, unrepeatable
from otstan.stan.mending.inlining import with_calls_inlined
from otstan.stan.syntax import Declaration, Function, Source, Statement, parse

Tree = str | list["Tree"]
"""The text of a plain value, or one tree for each member of a tuple."""

_BUILT_IN: dict[str, Tree] = {
    "qr": ["qr_Q", "qr_R"],
    "qr_thin": ["qr_thin_Q", "qr_thin_R"],
    "eigendecompose_sym": ["eigenvectors_sym", "eigenvalues_sym"],
    "svd": ["svd_U", "singular_values", "svd_V"],
    "csr_extract": ["csr_extract_w", "csr_extract_v", "csr_extract_u"],
}
_PROJECTION = re.compile(r"\.\d+")
# Stan gives a function's name a meaning by these endings.
_SUFFIX = re.compile(r"(_lp|_rng|_jacobian)?$")


def without_tuples(source: Source) -> str:
    if not _has_tuples(source):
        return source.text
    source = parse(with_calls_inlined(source))
    lowering = _Lowering(source)
    edits = [edit for function in source.functions for edit in lowering.function(function)]
    scope = _Scope()
    for block in source.blocks:
        for statement in body.children if (body := source.body(block)) else ():
            edits += lowering.statement(statement, scope)
    return apply(source, edits)


def _has_tuples(source: Source) -> bool:
    words = source.words
    if "tuple" in words or any(call.name in _BUILT_IN for call in source.calls):
        return True
    # With no type to hold it, a tuple is unpacked or projected where it is written.
    unpacks = any(s.simple and words[s.head.start] == "(" for s in source.statements)
    return unpacks or any(
        word == ")" and _PROJECTION.fullmatch(after)
        for word, after in zip(words, words[1:], strict=False)
    )


def split_data(text: str, data: str) -> str:
    """The JSON `data` of a program, as the program without its tuples reads them."""
    tuples = [d for d in parse(text).declarations("data") if d.parts] if "tuple" in text else []
    if not tuples:
        return data
    values = json.loads(data)

    def pick(value: Any, rank: int, key: str) -> Any:
        return [pick(item, rank - 1, key) for item in value] if rank else value[key]

    def split(declaration: Declaration, name: str, rank: int) -> None:
        value, rank = values.pop(name), rank + declaration.array_rank
        for place, part in enumerate(declaration.parts, 1):
            member = columns.member(name, declaration.array_rank, place)
            values[member] = pick(value, rank, str(place))
            if part.parts:
                split(part, member, rank)

    for declaration in tuples:
        split(declaration, declaration.name, 0)
    return json.dumps(values)


def _leaves(tree: Tree) -> list[str]:
    return [tree] if isinstance(tree, str) else [leaf for item in tree for leaf in _leaves(item)]


def _each(change: Callable[..., str], *trees: Tree) -> Tree:
    """Apply `change` to the matching leaves of trees of one shape."""
    if isinstance(trees[0], str):
        return change(*trees)
    return [_each(change, *items) for items in zip(*trees, strict=True)]


class _Scope:
    def __init__(self, outer: _Scope | None = None) -> None:
        self.values: dict[str, Tree] = dict(outer.values) if outer else {}
        """What each tuple's name stands for."""
        self.types: dict[str, str] = dict(outer.types) if outer else {}
        """The sized type of each plain variable."""
        self.member: int = outer.member if outer else 0
        """Which leaf of its result this copy of a function returns."""


class _Lowering:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.results = dict(_BUILT_IN)
        for function in source.functions:
            if "tuple" in source.words[function.result.start : function.result.stop]:
                if len(self._shapes(function.name)) > 1:
                    raise RuntimeError(f"unsupported: the overloads of {function.name}'s tuple")
                stem, suffix, *_ = _SUFFIX.split(function.name, maxsplit=1)
                names = self._typed(function.result, stem)[0]
                self.results[function.name] = _each(lambda n, s=suffix: n + (s or ""), names)

    def _shapes(self, name: str) -> set[str]:
        """A call is rewritten by its name alone, so all overloads must return alike."""
        return {str(self._typed(f.result, "")[0]) for f in self.source.functions if f.name == name}

    def _typed(self, span: range, name: str, outer: tuple[str, ...] = ()) -> tuple[Tree, list[str]]:
        """The variables that stand for one of this type, and the type of each."""
        source, start, sizes = self.source, span.start, []
        if source.words[start] == "data":
            names, kinds = self._typed(span[1:], name, outer)
            return names, [f"data {kind}" for kind in kinds]
        if source.words[start] == "array":
            inside = source.inside(start + 1)
            sizes = [source.code(item) for item in source.split(inside)]
            sizes = sizes if any(sizes) else [""] * (len(inside) + 1)
            start = inside.stop + 1
        outer = (*outer, *sizes)
        if source.words[start] != "tuple":
            array = f"array[{','.join(outer)}] " if outer else ""
            return name, [array + source.code(range(start, span.stop))]
        members = [
            self._typed(item, columns.member(name, len(sizes), place), outer)
            for place, item in enumerate(source.members(start + 1), 1)
        ]
        return [names for names, _ in members], [kind for _, kinds in members for kind in kinds]

    def function(self, function: Function) -> Iterator[Edit]:
        source, scope = self.source, _Scope()
        arguments: list[str] = []
        for span in function.arguments:
            name = source.words[span.stop - 1]
            scope.values[name], kinds = self._typed(span[:-1], name)
            arguments += map(" ".join, zip(kinds, _leaves(scope.values[name]), strict=True))
        head = range(function.span.start, function.body.span.start)
        kinds = self._typed(function.result, "")[1]
        names = _leaves(self.results[function.name]) if len(kinds) > 1 else [function.name]
        copies = []
        for scope.member, (kind, name) in enumerate(zip(kinds, names, strict=True)):
            edits = [replace(source, head, f"{kind} {name}({', '.join(arguments)})")]
            copies.append(edits + list(self.statement(function.body, scope)))
        if len(copies) == 1:
            yield from copies[0]
        else:
            texts = (one_line(apply(source, edits, function.span)) for edits in copies)
            yield replace(source, function.span, " ".join(texts))

    def statement(self, statement: Statement, scope: _Scope) -> Iterator[Edit]:
        source, (span, head, children) = self.source, statement
        if statement.simple:
            if (text := self._simple(head, scope)) is not None:
                yield replace(source, span, text)
            return
        inner = _Scope(scope)
        if head:
            text = self._plain(head, scope)
            over = self._value(head[4:-1], scope) if source.words[head.start] == "for" else ""
            if isinstance(over, list):
                index = source.words[head.start + 2]
                inner.values[index] = _each(lambda leaf: f"{leaf}[{index}]", over)
                text = f"for ({index} in 1:size({_leaves(over)[0]}))"
            if text != source.code(head):
                yield replace(source, head, text)
        for child in children:
            yield from self.statement(child, inner)

    def _simple(self, head: range, scope: _Scope) -> str | None:
        source = self.source
        assignments = source.assignments(head)
        if source.declares(head):
            kind = range(head.start, assignments[0].target.start)
            if "tuple" in source.words[kind.start : kind.stop]:
                return " ".join(self._declared(kind, *item, scope) for item in assignments)
            for declaration in source.declared(head):
                scope.types[declaration.name] = declaration.local_type
        elif assignments and isinstance(left := self._value(assignments[0].target, scope), list):
            return f"{{{self._assigned(left, assignments[0].value, scope)}}}"
        elif source.words[head.start] == "return" and len(head) > 1:
            if isinstance(value := self._value(head[1:], scope), list):
                leaves = _leaves(value)
                chosen = leaves.pop(scope.member)
                others = (kept(leaf) for leaf in leaves if _may_act(leaf))
                return f"{{{' '.join(others)} return {chosen};}}"
        text = self._plain(head, scope)
        return None if text == source.code(head) else f"{text};"

    def _declared(self, kind: range, target: range, _: str, value: range, scope: _Scope) -> str:
        name = self.source.words[target.start]
        names, kinds = self._typed(kind, name)
        texts = []
        for leaf, written in zip(_leaves(names), kinds, strict=True):
            single = Source(f"{written} {leaf};")
            head = range(len(single.words) - 1)
            # A size may read another tuple.
            texts.append(_Lowering(single)._plain(head, scope))
            plain = Source(f"{texts[-1]};")
            scope.types[leaf] = plain.declared(range(len(plain.words) - 1))[0].local_type
        if value:
            values = _leaves(self._value(value, scope))
            texts = [f"{text} = {leaf}" for text, leaf in zip(texts, values, strict=True)]
        scope.values[name] = names
        return " ".join(f"{text};" for text in texts)

    def _assigned(self, left: Tree, value: range, scope: _Scope) -> str:
        """All of the right side is read before any of the left is written."""
        targets, values = _leaves(left), _leaves(self._value(value, scope))
        copies: dict[str, str] = {}
        for place, target in enumerate(targets):
            name = target.partition("[")[0].strip()
            word = re.compile(rf"\b{name}\b")
            if name not in copies and any(map(word.search, values[place + 1 :])):
                copies[name] = f"{scope.types[name]} {name}_otstan_old = {name};"
                values = [word.sub(f"{name}_otstan_old", leaf) for leaf in values]
        pairs = zip(targets, values, strict=True)
        return " ".join([*copies.values(), *(f"{target} = {leaf};" for target, leaf in pairs)])

    def _value(self, span: range, scope: _Scope) -> Tree:
        source = self.source
        mark = source.find("?", span)
        if mark < span.stop:
            colon = self._else(range(mark + 1, span.stop))
            condition = self._plain(range(span.start, mark), scope)
            chosen, other = range(mark + 1, colon), range(colon + 1, span.stop)
            trees = self._value(chosen, scope), self._value(other, scope)
            if isinstance(trees[0], list):
                self._once(range(span.start, mark))
                return _each(lambda first, second: f"({condition} ? {first} : {second})", *trees)
        tree, stop = self._operand(span.start, span.stop, scope)
        return tree if stop == span.stop else self._plain(span, scope)

    def _else(self, span: range) -> int:
        """The colon that belongs to the question mark before this span."""
        colon = self.source.find(":", span)
        mark = self.source.find("?", range(span.start, colon))
        if mark == colon:
            return colon
        return self._else(range(self._else(range(mark + 1, span.stop)) + 1, span.stop))

    def _plain(self, span: range, scope: _Scope) -> str:
        """Any run of tokens. A tuple in it is an argument, and is spread."""
        tokens, pieces, index = self.source.tokens, [], span.start
        while index < span.stop:
            gap = index > span.start and tokens[index].start > tokens[index - 1].stop
            tree, index = self._operand(index, span.stop, scope)
            pieces.append(" " * gap + ", ".join(_leaves(tree)))
        return "".join(pieces)

    def _operand(self, start: int, limit: int, scope: _Scope) -> tuple[Tree, int]:
        """A name, call or bracket with its indices and projections, and where they end."""
        source, word = self.source, self.source.words[start]
        tree: Tree
        index = source.closer.get(start, start) + 1
        if word == "[":
            tree = f"[{self._plain(source.inside(start), scope)}]"
        elif word in ("(", "{"):
            items = [self._value(item, scope) for item in source.split(source.inside(start))]
            if word == "{":
                tree = _each(lambda *leaves: f"{{{', '.join(leaves)}}}", *items)
            else:
                tree = items if len(items) != 1 else _each(lambda leaf: f"({leaf})", items[0])
        elif not word.isidentifier():
            return word, index
        elif index < limit and source.words[index] == "(" and word not in ("for", "in", "return"):
            tree, index = self._call(start, scope), source.closer[index] + 1
        else:
            tree = scope.values.get(word, word)
        while index < limit:
            if source.words[index] == "[":
                indices = self._plain(source.inside(index), scope)
                tree = _each(lambda leaf, indices=indices: f"{leaf}[{indices}]", tree)
                index = source.closer[index] + 1
            elif isinstance(tree, list) and _PROJECTION.fullmatch(source.words[index]):
                tree, index = tree[int(source.words[index][1:]) - 1], index + 1
            else:
                break
        if isinstance(tree, list) and (word not in ("(", "{") or source.words[index - 1] == "]"):
            self._once(range(start, index))
        return tree, index

    def _call(self, start: int, scope: _Scope) -> Tree:
        source, name = self.source, self.source.words[start]
        text = ""
        for span in source.arguments(source.inside(start + 1)):
            mark = source.words[span.stop]
            text += ", ".join(_leaves(self._value(span, scope))) + {",": ", ", "|": " | "}.get(
                mark, ""
            )
        return _each(lambda leaf: f"{leaf}({text})", self.results.get(name, name))

    def _once(self, span: range) -> None:
        """This span is about to be computed once for each member."""
        if unrepeatable(self.source, span):
            raise RuntimeError(
                f"unsupported: a tuple from {self.source.code(span)}, which cannot be repeated"
            )


def _may_act(text: str) -> bool:
    source = Source(f"{text};")
    return may_act(source, range(len(source.words) - 1))
