"""Changes to the text of a valid program. Each keeps the line numbers, for Stan's messages."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from otstan.errors import ProgramError
from otstan.stan.syntax import Source

_DISCRETE = re.compile(
    r"(bernoulli|binomial|beta_binomial|beta_neg_binomial|neg_binomial|poisson|hypergeometric"
    r"|categorical|ordered|discrete_range|multinomial|dirichlet_multinomial|yule_simon)(_\w+)?"
)
_MASS_CALL = re.compile(r"(\w+)_(lpmf|lupmf|lcdf|lccdf)")
_ODE_SOLVER = re.compile(r"(integrate_)?ode_(rk45|ckrk|bdf|adams)(_tol)?")
# Stan's defaults, both relative and absolute.
_ODE_TOLERANCES = {"rk45": "1e-6", "ckrk": "1e-6", "bdf": "1e-10", "adams": "1e-10"}

# Every level of a discrete parameter asks for the same few rewrites again.
_remember = lru_cache(maxsize=64)

_Edit = tuple[int, int, str]


@dataclass(frozen=True)
class _Tilde:
    """A statement `variate ~ family(arguments) T[,];`."""

    span: range
    variate: str
    family: str
    arguments: tuple[str, ...]
    bounds: tuple[str, str] | None
    """The ends of the truncation, if there is one. An open end is empty."""

    def call(self, suffix: str, at: str | None = None) -> str:
        return f"{self.family}_{suffix}({at or self.variate} | {', '.join(self.arguments)})"

    @property
    def untruncated(self) -> str:
        return f"{self.variate} ~ {self.family}({', '.join(self.arguments)});"


def _apply(source: Source, edits: Iterable[_Edit]) -> str:
    """Replace each run of characters (start, stop) by its new text."""
    pieces, position = [], 0
    for start, stop, text in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [source.text[position:start], text, "\n" * source.text.count("\n", start, stop)]
        position = stop
    return "".join([*pieces, source.text[position:]])


def _replace(source: Source, first: int, last: int, text: str) -> _Edit:
    return source.tokens[first].start, source.tokens[last].stop, text


def _wrap(source: Source, first: int, last: int, before: str, after: str) -> list[_Edit]:
    start, stop = source.tokens[first].start, source.tokens[last].stop
    return [(start, start, before), (stop, stop, after)]


def _statements(source: Source) -> Iterator[range]:
    for block in source.blocks.values():
        yield from source.statements(block, nested=True)


def _tildes(source: Source) -> Iterator[_Tilde]:
    for span in _statements(source):
        tilde = source.find("~", span)
        if tilde < span.stop:
            arguments = source.inside(tilde + 2)
            variate, family = source.code(range(span.start, tilde)), source.words[tilde + 1]
            bounds = None
            if arguments.stop + 1 < span.stop:
                ends = source.inside(arguments.stop + 2)
                comma = source.find(",", ends) - ends.start
                bounds = source.code(ends[:comma]), source.code(ends[comma + 1 :])
            items = tuple(map(source.code, source.split(arguments)))
            yield _Tilde(span, variate, family, items, bounds)


def _functions(source: Source) -> set[str]:
    """Names of the functions that the program defines."""
    span = source.blocks.get("functions", range(0))
    names, index = set(), span.start
    while (index := source.find("(", range(index, span.stop))) < span.stop:
        names.add(source.words[index - 1])
        index = source.closer[index] + 1
    return names


def _is_own(family: str, functions: set[str]) -> bool:
    return f"{family}_lpdf" in functions or f"{family}_lpmf" in functions


def _is_discrete(family: str, functions: set[str]) -> bool:
    if _is_own(family, functions):
        return f"{family}_lpmf" in functions
    return bool(_DISCRETE.fullmatch(family))


def _changes_target(source: Source, span: range) -> bool:
    words = source.words
    return any(words[i].endswith(("_lp", "_jacobian")) and words[i + 1] == "(" for i in span)


@_remember
def without_prints(text: str) -> str:
    """A fit evaluates the program thousands of times, and each would print."""
    if "print" not in text:
        return text
    source = Source(text)
    spans = (span for span in _statements(source) if source.words[span.start] == "print")
    return _apply(source, (_replace(source, span.start, span.stop, "{}") for span in spans))


@_remember
def with_blocks(text: str, bodies: tuple[tuple[str, str], ...]) -> str:
    """Give new bodies to some of the blocks that the program has."""
    source = Source(text)
    spans = ((source.blocks[name], body) for name, body in bodies if name in source.blocks)
    return _apply(source, (_replace(source, s.start - 1, s.stop, f"{{{b}}}") for s, b in spans))


def without_blocks(text: str, *blocks: str) -> str:
    return with_blocks(text, tuple((block, "") for block in blocks))


@_remember
def with_step_limit(text: str, steps: int) -> str:
    """Make each ODE solver give up after this many steps between two times, or its own limit."""
    if "ode_" not in text:
        return text
    source, edits = Source(text), []
    for index, word in enumerate(source.words):
        match = _ODE_SOLVER.fullmatch(word)
        if not match or source.words[index + 1] != "(":
            continue
        older, method, tuned = match.groups()
        arguments = list(source.split(source.inside(index + 1)))
        # The two tolerances and the limit follow these arguments.
        leading = 7 if older else 4
        if tuned or (older and len(arguments) > leading):
            limit, least = arguments[leading + 2], "fmin" if older else "min"
            edits += _wrap(source, limit.start, limit.stop - 1, f"{least}({steps}, ", ")")
        else:
            last, tolerance = arguments[leading - 1].stop - 1, _ODE_TOLERANCES[method]
            edits += _wrap(source, last, last, "", f", {tolerance}, {tolerance}, {steps}")
            edits += [] if older else [_replace(source, index, index, f"{word}_tol")]
    return _apply(source, edits)


@_remember
def with_constants(text: str) -> str:
    """Turn each `~`, `_lupdf` and `_lupmf` into the form that keeps every term."""
    source = Source(text)
    source = Source(
        _apply(
            source,
            (
                _replace(source, index, index, f"{word[:-4]}{word[-3:]}")
                for index, word in enumerate(source.words)
                if word.endswith(("_lupdf", "_lupmf"))
            ),
        )
    )
    own, edits = _functions(source), []
    for tilde in _tildes(source):
        first, last = tilde.span.start, tilde.span.stop
        kind = "pmf" if _is_discrete(tilde.family, own) else "pdf"
        full = tilde.call(f"l{kind}")
        if tilde.bounds is None:
            edits.append(_replace(source, first, last, f"target += {full};"))
        elif _changes_target(source, tilde.span):
            raise ProgramError(
                f"The constants of '{source.code(tilde.span)}' cannot be restored, because it is "
                "truncated and an argument changes the target."
            )
        elif not _is_own(tilde.family, own):
            # Stan keeps the truncation's own term whole, so add only what `~` dropped.
            dropped = f"target += {full} - {tilde.call(f'lu{kind}')};"
            if first in source.blocks.get("functions", ()):
                # An `_lp` function may not call `_lupdf`, so measure what a plain `~` adds.
                dropped = (
                    f"real otstan_target = target(); {tilde.untruncated} "
                    f"target += {full} - 2 * (target() - otstan_target);"
                )
            edits += _wrap(source, first, last, "{", f" {dropped}}}")
    return _apply(source, edits)


@_remember
def with_explicit_truncation(text: str, compiles: Callable[[str], bool]) -> str:
    """Write out each truncation of a container whose distribution has only scalar arguments.

    Stan's compiler types the term `size(y) * log(mass)` as an integer, and stanli then sometimes
    rounds it. That gives a wrong density with no error.
    """
    source = Source(text)
    own, edits = _functions(source), []
    for tilde in _tildes(source):
        if tilde.bounds is None or not any(tilde.bounds):
            continue
        # Only the compiler knows the types, so ask it about a statement that needs these.
        y, first, last = tilde.variate, tilde.span.start, tilde.span.stop
        needs = "".join(f"{{real otstan_real = {x};}}" for x in (f"min({y})", *tilde.arguments))
        if not compiles(_apply(source, [_replace(source, first, last, f"{{{needs}}}")])):
            continue
        if _changes_target(source, tilde.span):
            raise RuntimeError("unsupported: a vectorised truncation that changes the target")
        lower, upper = tilde.bounds
        below = f"({lower}) - 1" if _is_discrete(tilde.family, own) else lower
        if lower and upper:
            mass = f"log_diff_exp({tilde.call('lcdf', upper)}, {tilde.call('lcdf', below)})"
        else:
            mass = tilde.call("lccdf", below) if lower else tilde.call("lcdf", upper)
        tests = ((f"min({y}) < ({lower})", lower), (f"max({y}) > ({upper})", upper))
        outside = "".join(f"if ({test}) target += negative_infinity();" for test, x in tests if x)
        body = f"{tilde.untruncated} {outside} target += -size({y}) * {mass};"
        edits.append(_replace(source, first, last, f"{{if (size({y}) > 0) {{{body}}}}}"))
    return _apply(source, edits)


@_remember
def with_empty_guards(text: str) -> str:
    """Skip Stan's mass functions on empty arrays, where they are zero and stanli refuses them."""
    source = Source(text)
    own, edits = _functions(source), []

    def vectorised(family: str) -> bool:
        return _is_discrete(family, own) and not _is_own(family, own)

    for tilde in _tildes(source):
        if vectorised(tilde.family) and not _changes_target(source, tilde.span):
            guard = f"{{if (size({tilde.variate}) > 0) "
            edits += _wrap(source, tilde.span.start, tilde.span.stop, guard, "}")
    for index, word in enumerate(source.words):
        match = _MASS_CALL.fullmatch(word)
        if match and vectorised(match[1]) and source.words[index + 1] == "(":
            arguments = source.inside(index + 1)
            variate = source.code(range(arguments.start, source.find("|", arguments)))
            edits += _wrap(source, index, arguments.stop, f"(size({variate}) == 0 ? 0.0 : ", ")")
    return _apply(source, edits)
