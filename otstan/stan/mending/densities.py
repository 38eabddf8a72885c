"""Truncations that stanli rounds, and empty arrays that it refuses."""

from __future__ import annotations

import re

from otstan.stan import compiler
from otstan.stan.edits import apply, replace, wrap
from otstan.stan.effects import changes_target, kept, may_act, size_of
from otstan.stan.syntax import Source
from otstan.stan.tildes import is_discrete, tildes

_MASS_CALL = re.compile(r"(\w+)_(lpmf|lupmf|lcdf|lccdf)")
_SCALARS = {"int", "real"}


def with_explicit_truncation(source: Source) -> str:
    """Write out each truncation of a container whose distribution has only scalar arguments.

    Stan's compiler types the term `size(y) * log(mass)` as an integer, and stanli then sometimes
    rounds it. That gives a wrong density with no error.
    """
    edits = []
    for tilde in tildes(source):
        if tilde.bounds is None or not any(tilde.bounds):
            continue
        variate, *others = compiler.argument_types(source, tilde.origin)
        if variate in _SCALARS or not set(others) <= _SCALARS:
            continue
        if changes_target(source, tilde.span):
            raise RuntimeError("unsupported: a vectorised truncation that changes the target")
        y, (lower, upper) = tilde.variate, tilde.bounds
        below = f"({lower}) - 1" if tilde.discrete else lower
        if lower and upper:
            mass = f"log_diff_exp({tilde.call('lcdf', upper)}, {tilde.call('lcdf', below)})"
        else:
            mass = tilde.call("lccdf", below) if lower else tilde.call("lcdf", upper)
        tests = ((f"min({y}) < ({lower})", lower), (f"max({y}) > ({upper})", upper))
        outside = "".join(f"if ({test}) target += negative_infinity();" for test, x in tests if x)
        body = f"{tilde.untruncated} {outside} target += -size({y}) * {mass};"
        empty = _effects(source, tilde.origin.arguments)
        edits.append(replace(source, tilde.span, f"{{if (size({y}) > 0) {{{body}}} {empty}}}"))
    return apply(source, edits)


def with_repeats_kept(source: Source) -> str:
    """A density that a loop repeats becomes `turns * density`, which is rounded like a truncation's
    term. A condition that always holds keeps the loop as it is."""
    # A function may be inlined into a loop, whose counter it cannot see.
    counters = {s.span: "" for function in source.functions for s in function.body.walk()}
    for loop in (s for s in source.statements if source.words[s.span.start] == "for"):
        counters |= {s.span: source.words[loop.head.start + 2] for s in loop.walk()}
    edits = []
    for span, head, _ in (s for s in source.statements if s.simple and s.span in counters):
        words = source.words[head.start : head.stop]
        if ("~" in words or words[0] == "target") and counters[span] not in words:
            edits += wrap(source, span, "{if (pi() > 0) ", "}")
    return apply(source, edits)


def with_empty_guards(source: Source) -> str:
    """Skip Stan's mass functions on empty arrays, where they are zero and stanli refuses them."""
    defined, edits = {function.name for function in source.functions}, []
    for tilde in tildes(source):
        variate, *others = tilde.origin.arguments
        if tilde.discrete and not tilde.own and not changes_target(source, variate):
            guard, empty = f"{{if (size({tilde.variate}) > 0) ", _effects(source, tuple(others))
            edits += wrap(source, tilde.span, guard, f" {empty}}}")
    for name, index, arguments, statement in source.calls:
        match = _MASS_CALL.fullmatch(name)
        if statement or not match or not is_discrete(match[1]):
            continue
        if name.replace("_lupmf", "_lpmf") in defined or changes_target(source, arguments[0]):
            continue
        acting = (size_of(source.code(span)) for span in arguments[1:] if may_act(source, span))
        guard = f"(size({source.code(arguments[0])}) == 0 ? {' * '.join(['0.0', *acting])} : "
        edits += wrap(source, range(index, source.closer[index + 1] + 1), guard, ")")
    return apply(source, edits)


def _effects(source: Source, arguments: tuple[range, ...]) -> str:
    """An `else` branch that does what the arguments of a skipped statement would have done."""
    acting = (kept(source.code(span)) for span in arguments if may_act(source, span))
    return f"else {{{' '.join(acting)}}}"
