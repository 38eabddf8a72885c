"""Variants of a valid program that a fit needs, on any engine."""

from __future__ import annotations

import re
from functools import lru_cache

from otstan.errors import ProgramError
from otstan.stan.edits import after, apply, replace, wrap
from otstan.stan.effects import changes_target, kept_arguments
from otstan.stan.syntax import parse
from otstan.stan.tildes import tildes

_ODE_SOLVER = re.compile(r"(integrate_)?ode_(rk45|ckrk|bdf|adams)(_tol)?")
# Stan's defaults, both relative and absolute.
_ODE_TOLERANCES = {"rk45": "1e-6", "ckrk": "1e-6", "bdf": "1e-10", "adams": "1e-10"}

# Every level of a discrete parameter asks for the same few rewrites again.
_remember = lru_cache(maxsize=64)


@_remember
def without_prints(text: str) -> str:
    """A fit evaluates the program thousands of times, and each would print."""
    source, edits = parse(text), []
    for span, head, _ in source.statements:
        if head and source.words[head.start] == "print":
            arguments = tuple(source.split(source.inside(head.start + 1)))
            edits.append(replace(source, span, f"{{{kept_arguments(source, arguments, head)}}}"))
    return apply(source, edits)


@_remember
def with_blocks(text: str, bodies: tuple[tuple[str, str], ...]) -> str:
    """Give new bodies to some of the blocks that the program has."""
    source = parse(text)
    found = ((source.body(name), new) for name, new in bodies)
    return apply(source, (replace(source, old.span, f"{{{new}}}") for old, new in found if old))


def without_blocks(text: str, *blocks: str) -> str:
    return with_blocks(text, tuple((block, "") for block in blocks))


@_remember
def with_step_limit(text: str, steps: int) -> str:
    """Make each ODE solver give up after this many steps between two times, or its own limit."""
    source, edits = parse(text), []
    for name, index, arguments, _ in source.calls:
        if not (match := _ODE_SOLVER.fullmatch(name)):
            continue
        older, method, tuned = match.groups()
        # The two tolerances and the limit follow these arguments.
        leading = 7 if older else 4
        if tuned or (older and len(arguments) > leading):
            least = "fmin" if older else "min"
            edits += wrap(source, arguments[leading + 2], f"{least}({steps}, ", ")")
        else:
            last, tolerance = arguments[leading - 1].stop - 1, _ODE_TOLERANCES[method]
            edits.append(after(source, last, f", {tolerance}, {tolerance}, {steps}"))
            edits += [] if older else [replace(source, index, f"{name}_tol")]
    return apply(source, edits)


@_remember
def with_constants(text: str) -> str:
    """Turn each `~`, `_lupdf` and `_lupmf` into the form that keeps every term."""
    source = parse(text)
    unnormalised = [k for k, word in enumerate(source.words) if word.endswith(("_lupdf", "_lupmf"))]
    renamed = (
        replace(source, k, source.words[k][:-4] + source.words[k][-3:]) for k in unnormalised
    )
    source, edits = parse(apply(source, renamed)), []
    for tilde in tildes(source):
        full = tilde.call(f"l{tilde.kind}")
        if tilde.bounds is None:
            edits.append(replace(source, tilde.span, f"target += {full};"))
        elif changes_target(source, tilde.span):
            raise ProgramError(
                f"The constants of '{source.code(tilde.span[:-1])}' cannot be restored, because it "
                "is truncated and an argument changes the target."
            )
        elif not tilde.own:
            # Stan keeps the truncation's own term whole, so add only what `~` dropped.
            dropped = f"target += {full} - {tilde.call(f'lu{tilde.kind}')};"
            if tilde.span.start in source.blocks.get("functions", ()):
                # An `_lp` function may not call `_lupdf`, so measure what a plain `~` adds.
                dropped = (
                    f"real otstan_target = target(); {tilde.untruncated} "
                    f"target += {full} - 2 * (target() - otstan_target);"
                )
            edits += wrap(source, tilde.span, "{", f" {dropped}}}")
    return apply(source, edits)
