"""What a program does that can make trajectories diverge, so that advice is only on that."""

from __future__ import annotations

import re

from otstan.stan.program import Program

# Families with a location and a scale, which is their last argument.
_SCALED = re.compile(
    r"(normal|lognormal|student_t|cauchy|logistic|double_exponential|gumbel"
    r"|multi_(normal|student_t)(_cholesky|_prec)?)(_lu?pdf)?"
)


def centred(program: Program) -> list[str]:
    """The parameters whose prior has a scale that depends on other parameters."""
    source, declared = program.parsed, program.declarations("parameters")
    plain = {d.name for d in declared if not d.multiplier}
    varying = {d.name for d in (*declared, *program.declarations("transformed parameters"))}
    functions = source.blocks.get("functions", range(0))
    found = []
    for call in source.calls:
        # Inside a function, a name is an argument's.
        if call.index in functions or len(call.arguments) < 2 or not _SCALED.fullmatch(call.name):
            continue
        variate, scale = ([source.words[i] for i in call.arguments[j]] for j in (0, -1))
        if varying.intersection(scale):
            found += [word for word in variate if word in plain]
    return list(dict.fromkeys(found))


def rejects(program: Program) -> bool:
    """Whether the density can call `reject`. A call in a function is taken to be reached."""
    source = program.parsed
    blocks = ("functions", "transformed parameters", "model")
    return any(source.words[i] == "reject" for b in blocks for i in source.blocks.get(b, ()))
