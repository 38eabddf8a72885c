"""Tuples from functions that draw or change the target, which must not run for each member."""

from __future__ import annotations

from otstan.stan import compiler
from otstan.stan.edits import apply, one_line, replace
from otstan.stan.effects import unrepeatable
from otstan.stan.syntax import Call, Function, Source, parse

# A function that calls itself would be inlined for ever.
DEEPEST = 8


def with_calls_inlined(source: Source) -> str:
    """Write out each such call that is a whole assigned value, if its function returns once."""
    for depth in range(DEEPEST):
        names = [function.name for function in source.functions]
        functions = {
            f.name: f for f in source.functions if names.count(f.name) == 1 and _suits(source, f)
        }
        calls = {call.index: call for call in source.calls if call.name in functions}
        edits = []
        for statement in (s for s in source.statements if s.simple):
            assignments = source.assignments(statement.head)
            if len(assignments) != 1:
                continue
            target, _, value = assignments[0]
            call = calls.get(value.start)
            if call and source.closer[call.index + 1] == value.stop - 1:
                left = source.code(target)
                text = _inlined(source, functions[call.name], call, left, f"_otstan_in{depth}")
                if text and source.declares(statement.head):
                    text = f"{source.code(range(statement.head.start, target.stop))}; {text}"
                edits += [replace(source, statement.span, text)] if text else []
        if not edits:
            break
        source = parse(apply(source, edits))
    return source.text


def _suits(source: Source, function: Function) -> bool:
    words, body = source.words, function.body
    return (
        function.name.endswith(("_lp", "_rng", "_jacobian"))
        and "tuple" in words[function.result.start : function.result.stop]
        and words[body.span.start : body.span.stop].count("return") == 1
        and words[body.children[-1].span.start] == "return"
    )


def _inlined(source: Source, function: Function, call: Call, left: str, suffix: str) -> str:
    """Nothing, if an argument cannot take the place of its name."""
    names, opening = {}, []
    kinds = compiler.argument_types(source, call)
    for formal, actual, kind in zip(function.arguments, call.arguments, kinds, strict=True):
        name, wanted = source.words[formal.stop - 1], source.code(formal[:-1]).removeprefix("data ")
        if wanted in ("int", "real"):
            names[name] = name + suffix
            opening.append(f"{wanted} {names[name]} = {source.code(actual)};")
        elif wanted.replace(" ", "") == kind.replace(" ", "") and not unrepeatable(source, actual):
            names[name] = f"({source.code(actual)})"
        else:
            return ""
    for _, head, _ in function.body.walk():
        names |= {d.name: d.name + suffix for d in source.declared(head)}
        if head and source.words[head.start] == "for":
            names[source.words[head.start + 2]] = source.words[head.start + 2] + suffix
    span, words = function.body.span, source.words
    edits = [
        replace(source, k, names[words[k]])
        for k in span
        if words[k] in names and words[k + 1] != "("
    ]
    edits.append(replace(source, function.body.children[-1].span.start, f"{left} = "))
    return f"{{{' '.join(opening)} {one_line(apply(source, edits, span))}}}"
