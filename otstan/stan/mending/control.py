"""Control flow that stanli misreads or refuses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from otstan.stan import compiler
from otstan.stan.edits import Edit, after, apply, before, replace, wrap
from otstan.stan.effects import kept, unrepeatable
from otstan.stan.syntax import Function, Source, Statement, parse

_DONE, _RESULT = "otstan_done", "otstan_result"
MOST_REDRAWS = 1_000_000


def without_bare_returns(source: Source) -> str:
    """Where a parameter decides on it, stanli runs on past the `return` of a void function."""
    return _with_single_exits(source, ("void",))


def without_early_returns(source: Source) -> str:
    """stanli refuses a `return` from inside a loop, if a parameter decides on it."""
    return _with_single_exits(source, ("int", "real"))


def _with_single_exits(source: Source, results: tuple[str, ...]) -> str:
    edits: list[Edit] = []
    for function in source.functions:
        if source.code(function.result) in results and _leaves_early(source, function):
            edits += _single_exit(source, function)
    return apply(source, edits)


def _returns(source: Source, statement: Statement) -> bool:
    return "return" in source.words[statement.span.start : statement.span.stop]


def _is_loop(source: Source, statement: Statement) -> bool:
    return bool(statement.head) and source.words[statement.head.start] in ("for", "while")


def _leaves_early(source: Source, function: Function) -> bool:
    void = source.code(function.result) == "void"
    return any(
        _returns(source, statement) and (void or _is_loop(source, statement))
        for statement in function.body.walk()
    )


def _single_exit(source: Source, function: Function) -> Iterator[Edit]:
    """A `return` sets a flag, and all that could run after it looks at the flag first."""
    result, body = source.code(function.result), function.body
    declared = "" if result == "void" else f"{result} {_RESULT} = 0;"
    yield after(source, body.span.start, f" int {_DONE} = 0; {declared}")
    yield from _guards(source, body)
    if declared:
        yield before(source, body.span.stop - 1, f" return {_RESULT}; ")


def _guards(source: Source, statement: Statement) -> Iterator[Edit]:
    span, head, children = statement
    if not _returns(source, statement):
        return
    if statement.simple:
        value = f"{_RESULT} = {source.code(head[1:])};" if len(head) > 1 else ""
        yield replace(source, span, f"{{{value} {_DONE} = 1;}}")
        return
    loop = source.words[head.start] if _is_loop(source, statement) else ""
    if loop == "while":
        yield from wrap(source, head[2:-1], f"{_DONE} == 0 && (", ")")
    if loop == "for":
        yield before(source, children[0].span.start, f"if ({_DONE} == 0) {{")
    for child in children:
        yield from _guards(source, child)
        if not head and child is not children[-1] and _returns(source, child):
            yield after(source, child.span.stop - 1, f" if ({_DONE} == 0) {{")
            yield before(source, span.stop - 1, "}")
    if loop == "for":
        yield after(source, span.stop - 1, "}")


def with_counted_loops(source: Source) -> str:
    """In `for (x in array)`, stanli's interpreter counts the numbers rather than the elements."""
    for _, head, children in source.statements:
        over = head[4:-1]
        if not over or source.words[head.start] != "for" or _counts(source, head):
            continue
        (kind,) = compiler.types(source, (over,), over)
        assigned = (a for s in children[0].walk() if s.simple for a in source.assignments(s.head))
        written = {source.words[a.target.start] for a in assigned}
        # Each use is about to compute the array again.
        steady = written.isdisjoint(source.words[k] for k in over) and not unrepeatable(
            source, over
        )
        if steady and kind.startswith("array") and kind not in ("array[] int", "array[] real"):
            name, array = source.words[head.start + 2], source.code(over)
            uses = (k for k in children[0].span if source.words[k] == name)
            edits = [replace(source, k, f"({array})[{name}]") for k in uses]
            edits.append(replace(source, over, f"1:size({array})"))
            return with_counted_loops(parse(apply(source, edits)))
    return source.text


def with_unique_names(source: Source) -> str:
    """stanli takes a local or a counter for an earlier variable of its name, whose scope has ended.
    It is then wrong, or crashes. Counters alone may share a name."""
    words, outputs = source.words, [source.body(name) for name in source.blocks if name != "model"]
    counters: list[tuple[str, range]] = []
    locals_: list[tuple[str, range]] = []
    taken = Counter[str]()
    for statement in source.statements:
        span, head, children = statement
        if words[span.start] == "for":
            scope = words[head.start + 2], span
            (counters if _counts(source, head) else locals_).append(scope)
        for child in children if not head else ():
            names = [d.name for d in source.declared(child.head)]
            if statement in outputs:
                taken.update(names)
            else:
                locals_ += [(name, range(child.span.start, span.stop)) for name in names]
    taken.update(name for name, _ in locals_)
    taken.update(words[span[-1]] for function in source.functions for span in function.arguments)
    taken.update({name for name, _ in counters})
    edits = []
    for name, span in (scope for scope in counters + locals_ if taken[scope[0]] > 1):
        uses = (k for k in span if words[k] == name and words[k + 1] != "(")
        edits += [replace(source, k, f"{name}_otstan_at{span.start}") for k in uses]
    return apply(source, edits)


def _counts(source: Source, head: range) -> bool:
    """Whether a `for` goes through a range, rather than a container."""
    outside = list(source.outside(head[4:-1]))
    return outside.count(":") > outside.count("?")


def without_void_functions(source: Source) -> str:
    """stanli refuses them in the transformed data. They come here with no `return`."""
    voids = [f for f in source.functions if source.code(f.result) == "void"]
    voids = [f for f in voids if not f.name.endswith(("_lp", "_jacobian"))]
    edits = [replace(source, function.result, "int") for function in voids]
    edits += [
        before(source, f.span.stop - 1, "return 0;") for f in voids if f.span[-1] != f.body.span[0]
    ]
    names = {function.name for function in voids}
    for span, head, _ in source.statements:
        if source.words[span.start] in names and source.words[span.start + 1] == "(":
            edits.append(replace(source, span, kept(source.code(head))))
    return apply(source, edits)


def with_whiles_wrapped(source: Source) -> str:
    """In an inlined function, a `return` leaves a `while` and goes on after it. It leaves a `for`
    properly, so each such `while` goes inside a `for` of one turn."""
    edits = []
    for statement in source.statements:
        if _is_while(source, statement) and _returns(source, statement):
            once = f"for (otstan_once{statement.span.start} in 1:1) {{"
            edits += wrap(source, statement.span, once, "}")
    return apply(source, edits)


def with_conditions_inside(source: Source) -> str:
    """After a `continue`, a function inlined in a `while`'s condition is not called again."""
    own, edits = {function.name for function in source.functions}, []
    for statement in (s for s in source.statements if _is_while(source, s)):
        span, head, _ = statement
        if own & source.called(head) and "continue" in source.words[span.start : span.stop]:
            test = f"while (1) {{ if (!{source.code(head[1:])}) break;"
            edits += [replace(source, head, test), after(source, span.stop - 1, "}")]
    return apply(source, edits)


def with_redraws_limited(source: Source) -> str:
    """stanli may run the generated quantities at the origin as it loads them, where a loop that
    draws until it succeeds need never end."""
    edits = []
    for statement in source.statements:
        span, _, children = statement
        if _is_while(source, statement) and any(n.endswith("_rng") for n in source.called(span)):
            count = f"otstan_count{span.start}"
            stop = (
                f'reject("A while loop that draws random numbers passed {MOST_REDRAWS:,} turns");'
            )
            check = f"{{{count} += 1; if ({count} > {MOST_REDRAWS}) {stop} "
            edits += wrap(source, span, f"{{int {count} = 0; ", "}")
            edits += wrap(source, children[0].span, check, "}")
    return apply(source, edits)


def _is_while(source: Source, statement: Statement) -> bool:
    return source.words[statement.span.start] == "while"
