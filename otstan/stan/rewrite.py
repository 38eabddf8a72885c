"""Changes to the text of a valid program. Each keeps the line numbers, for Stan's messages."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from otstan.errors import ProgramError
from otstan.stan.syntax import Source

_DISCRETE = re.compile(
    r"(bernoulli|binomial|beta_binomial|beta_neg_binomial|neg_binomial|poisson|hypergeometric"
    r"|categorical|ordered|discrete_range|multinomial|dirichlet_multinomial|yule_simon)(_\w+)?"
)
_MASS_CALL = re.compile(r"(\w+)_(lpmf|lupmf|lcdf|lccdf)")

# Every level of a discrete parameter asks for the same few rewrites again.
_remember = lru_cache(maxsize=64)

_Edit = tuple[int, int, str]


@dataclass(frozen=True)
class _Tilde:
    """A statement `variate ~ family(arguments) T[,];`."""

    span: range
    variate: str
    family: str
    arguments: str
    truncated: bool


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
            truncated = arguments.stop + 1 < span.stop
            yield _Tilde(span, variate, family, source.code(arguments), truncated)


def _functions(source: Source) -> set[str]:
    """Names of the functions that the program defines."""
    span = source.blocks.get("functions", range(0))
    names, index = set(), span.start
    while (index := source.find("(", range(index, span.stop))) < span.stop:
        names.add(source.words[index - 1])
        index = source.closer[index] + 1
    return names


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
        family, first, last = tilde.family, tilde.span.start, tilde.span.stop
        is_own = bool({f"{family}_lpdf", f"{family}_lpmf"} & own)
        discrete = f"{family}_lpmf" in own if is_own else _DISCRETE.fullmatch(family)
        call = f"{'pmf' if discrete else 'pdf'}({tilde.variate} | {tilde.arguments})"
        if not tilde.truncated:
            edits.append(_replace(source, first, last, f"target += {family}_l{call};"))
        elif re.search(r"_(lp|jacobian) ?\(", call):
            raise ProgramError(
                f"The constants of '{source.code(tilde.span)}' cannot be restored, because it is "
                "truncated and an argument changes the target."
            )
        elif not is_own:
            # Stan keeps the truncation's own term whole, so add only what `~` dropped.
            dropped = f"target += {family}_l{call} - {family}_lu{call};"
            edits += _wrap(source, first, last, "{", f" {dropped}}}")
    return _apply(source, edits)


@_remember
def with_empty_guards(text: str) -> str:
    """Skip Stan's mass functions on empty arrays, where they are zero and stanli refuses them."""
    source = Source(text)
    own, edits = _functions(source), []

    def vectorised(family: str) -> bool:
        is_own = {f"{family}_lpdf", f"{family}_lpmf"} & own
        return bool(_DISCRETE.fullmatch(family)) and not is_own

    for tilde in _tildes(source):
        if vectorised(tilde.family) and "_lp" not in tilde.variate:
            guard = f"{{if (size({tilde.variate}) > 0) "
            edits += _wrap(source, tilde.span.start, tilde.span.stop, guard, "}")
    for index, word in enumerate(source.words):
        match = _MASS_CALL.fullmatch(word)
        if match and vectorised(match[1]) and source.words[index + 1] == "(":
            arguments = source.inside(index + 1)
            variate = source.code(range(arguments.start, source.find("|", arguments)))
            edits += _wrap(source, index, arguments.stop, f"(size({variate}) == 0 ? 0.0 : ", ")")
    return _apply(source, edits)
