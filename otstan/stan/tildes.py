"""The `~` statements of a program."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from otstan.stan.syntax import Call, Source

_DISCRETE = re.compile(
    r"(bernoulli|binomial|beta_binomial|beta_neg_binomial|neg_binomial|poisson|hypergeometric"
    r"|categorical|ordered|discrete_range|multinomial|dirichlet_multinomial|yule_simon)(_\w+)?"
)


@dataclass(frozen=True)
class Tilde:
    """A statement `variate ~ family(arguments) T[,];`."""

    origin: Call
    span: range
    """With its semicolon."""
    variate: str
    arguments: tuple[str, ...]
    bounds: tuple[str, str] | None
    """The ends of the truncation, if there is one. An open end is empty."""
    own: bool
    """Whether the program defines the distribution."""
    discrete: bool

    def call(self, suffix: str, at: str | None = None) -> str:
        return f"{self.origin.name}_{suffix}({at or self.variate} | {', '.join(self.arguments)})"

    @property
    def kind(self) -> str:
        return "pmf" if self.discrete else "pdf"

    @property
    def untruncated(self) -> str:
        return f"{self.variate} ~ {self.origin.name}({', '.join(self.arguments)});"


def is_discrete(family: str) -> bool:
    """Whether one of Stan's own distributions has a mass function."""
    return bool(_DISCRETE.fullmatch(family))


def tildes(source: Source) -> Iterator[Tilde]:
    defined = {function.name for function in source.functions}
    for call in source.calls:
        if call.statement is None:
            continue
        closer, bounds = source.closer[call.index + 1], None
        if closer + 1 < call.statement.stop:
            ends = source.inside(closer + 2)
            comma = source.find(",", ends) - ends.start
            bounds = source.code(ends[:comma]), source.code(ends[comma + 1 :])
        own = not defined.isdisjoint((f"{call.name}_lpdf", f"{call.name}_lpmf"))
        discrete = f"{call.name}_lpmf" in defined if own else is_discrete(call.name)
        variate, *arguments = map(source.code, call.arguments)
        span = range(call.statement.start, call.statement.stop + 1)
        yield Tilde(call, span, variate, tuple(arguments), bounds, own, discrete)


def function_names(source: Source) -> dict[int, str]:
    """The function that each call stands for, by the index of its name: `normal_lpdf` for
    `~ normal` and for `normal_lupdf`."""
    names = {call.index: re.sub(r"_lup([dm]f)$", r"_lp\1", call.name) for call in source.calls}
    return names | {t.origin.index: f"{t.origin.name}_l{t.kind}" for t in tildes(source)}
