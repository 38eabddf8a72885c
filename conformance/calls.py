"""The calls that the table stands for."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from conformance import table
from conformance.values import SPREADS, Argument, argument

HERE = Path(__file__).parent
SUFFIXES = ("lpdf", "lpmf", "cdf", "lcdf", "lccdf")
# A function with more signatures than this is tried on these types alone, each once in each place.
FEW_SIGNATURES = 8
USUAL_TYPES = ("int", "real", "vector", "row_vector", "matrix")
USUAL_TYPES += ("array[] int", "array[] real", "array[] vector")
_STANS_FAULTS = (
    r"\w+(?<!_rng)\(array\S+ int\) => array\S+ real",  # Stan 2.39 rounds many of these results,
    r"loglogistic_rng.*int\)",  # divides by this shape as an integer,
    r"hypergeometric_rng",  # draws from another distribution,
    r"bernoulli_logit_glm_rng\(row_vector",  # and throws on this signature.
)
_LEFT_OUT = re.compile(rf"complex|\[,,|^({'|'.join(_STANS_FAULTS)})")
_TYPE = r"(?:array\[,*\] )?\w+"


@dataclass(frozen=True)
class Call:
    key: str
    """A signature, an operator's, or a snippet's name."""
    name: str
    arguments: dict[str, Argument]
    body: str
    """Statements that set `$r` from the arguments."""
    expression: str = ""

    @property
    def free(self) -> list[str]:
        """The arguments that may be parameters."""
        return [name for name, a in self.arguments.items() if a.direction is not None]

    @property
    def random(self) -> bool:
        return self.name.endswith("_rng")

    def points(self) -> list[dict[str, Any]]:
        """One for each spread. Then the first with each free argument negated, which Stan often
        refuses."""
        points = [
            {name: a.points[k] for name, a in self.arguments.items()} for k in range(len(SPREADS))
        ]
        return points + [points[0] | {name: -points[0][name]} for name in self.free]

    def slopes(self, gradients: dict[str, Any], point: int) -> dict[str, float]:
        """Derivatives within each argument's domain. Those across it are a matter of convention."""
        return {
            name: float(np.sum(gradient * self.arguments[name].direction[point]))
            for name, gradient in gradients.items()
        }


@cache
def domains() -> dict[str, str]:
    """The table, with one entry for each name."""
    entries = {name: spec for names, spec in table.FUNCTIONS.items() for name in names.split()}
    for names, spec in table.DISTRIBUTIONS.items():
        for name in names.split():
            entries |= {f"{name}_{suffix}": spec for suffix in SUFFIXES}
            entries[f"{name}_rng"] = " ".join(spec.split("|")[0].split()[1:])
    for name, (free, bound) in table.TRANSFORMS.items():
        entries |= {f"{name}_constrain": free, f"{name}_jacobian": free}
        entries[f"{name}_unconstrain"] = bound
    return entries


def _specs(name: str, kinds: list[str]) -> list[str] | None:
    for choice in domains()[name].split("|"):
        first, _, spec = choice.rpartition("=")
        if len(spec.split()) == len(kinds) and first.strip() in ("", *kinds[:1]):
            return spec.split()
    return None


def _parts(key: str) -> tuple[str, list[str], str]:
    name, arguments, result = re.split(r"\(|\) => ", key.removeprefix("operator "), maxsplit=2)
    return name, re.findall(_TYPE, arguments), result


def choose(signatures: Iterable[str]) -> Iterator[str]:
    """The keys of all calls, from stanc's list of signatures."""
    by_name: dict[str, list[str]] = {}
    for line in signatures:
        if line.partition("(")[0] in domains() and not _LEFT_OUT.search(line):
            name, kinds, _ = _parts(line)
            specs = _specs(name, kinds)
            # No integer lies inside these domains.
            if specs is not None and not any(
                kind.endswith("int") and spec.lstrip("!").startswith(("unit", "slightly"))
                for kind, spec in zip(kinds, specs, strict=True)
            ):
                by_name.setdefault(name, []).append(line)
    for name, lines in by_name.items():
        if name.endswith(("_constrain", "_jacobian", "_unconstrain")):
            lines = [line for line in lines if "[,]" not in line]
        chosen = lines if len(lines) <= FEW_SIGNATURES else _covering(lines)
        yield from chosen
        if name in table.OPERATORS:
            yield from (f"operator {line}" for line in chosen)
    yield from table.SNIPPETS


def _covering(lines: list[str]) -> list[str]:
    def features(line: str) -> set[tuple[int, str, bool]]:
        kinds = _parts(line)[1]
        scalars = all(kind in ("int", "real") for kind in kinds)
        return {(place, kind, scalars) for place, kind in enumerate(kinds)} or {(0, "", True)}

    usual = {line: features(line) for line in lines if set(_parts(line)[1]) <= set(USUAL_TYPES)}
    order = sorted(usual, key=lambda line: zlib.crc32(line.encode()))
    chosen, wanted = [], set().union(*usual.values())
    while wanted:
        chosen.append(max(order, key=lambda line: len(usual[line] & wanted)))
        wanted -= usual[chosen[-1]]
    return sorted(chosen)


@cache
def call(key: str) -> Call:
    rng = np.random.default_rng(zlib.crc32(key.encode()))
    if key in table.SNIPPETS:
        body = table.SNIPPETS[key]
        names = [name for name in table.VARIABLES if re.search(rf"\${name}\b", body)]
        return Call(key, key, {n: argument(*table.VARIABLES[n], rng) for n in names}, body)
    name, kinds, result = _parts(key)
    specs = _specs(name, kinds) or []
    arguments = {
        f"a{k}": argument(kind, spec, rng)
        for k, (kind, spec) in enumerate(zip(kinds, specs, strict=True))
    }
    names = [f"${name}" for name in arguments]
    if key.startswith("operator "):
        expression = table.OPERATORS[name].format(*names)
    elif name.endswith(tuple(f"_{suffix}" for suffix in SUFFIXES)):
        expression = f"{name}({names[0]} | {', '.join(names[1:])})"
    else:
        expression = f"{name}({', '.join(names)})"
    # Eigenvectors and singular vectors have no natural sign.
    fold = "fold(abs({}))" if name.startswith(("eigenvec", "eigendec", "svd")) else "fold({})"
    if re.match(r"columns_dot_\w+\(vector|rows_dot_\w+\(row_vector", key):
        # C++ cannot tell which fold is meant for a result of one element.
        fold = "sum({})"
    if result.startswith("tuple"):
        members = range(1, len(re.findall(_TYPE, result)))
        total = " + ".join(f"{k} * {fold.format(f'{expression}.{k}')}" for k in members)
    else:
        total = expression if result in ("int", "real") else fold.format(expression)
    return Call(key, name, arguments, f"$r = {total};", expression)


def folds(calls: Sequence[Call]) -> str:
    """Sums that weigh each element by its place, so that one number stands for a container."""
    lines = [
        "real fold(real x) { return x; }",
        "real fold(vector x) { return dot_product(x, log(linspaced_vector(rows(x), 3, 9))); }",
        "real fold(row_vector x) { return fold(x'); }",
        "real fold(matrix x) { return fold(to_vector(x)) * (rows(x) + 1) / (cols(x) + 2); }",
        "real fold(array[] int x) { return fold(to_vector(x)); }",
        "real fold(array[] real x) { return fold(to_vector(x)); }",
    ]
    # Each costs time to compile, so only those for the calls' results go in.
    results = " ".join(
        call.key.partition("=>")[2] or "array[,] real array[] vector array[] matrix"
        for call in calls
    )
    for depth in range(3):
        for base in ("real", "vector", "row_vector", "matrix")[depth == 0 :]:
            if re.search(rf"\[,{{{depth},}}\] {base.replace('real', '(real|int)')}", results):
                lines.append(
                    f"real fold(array[{',' * depth}] {base} x) {{ real total = 0;"
                    " for (i in 1:size(x)) total += fold(x[i]) / (i + 0.5); return total; }"
                )
    return "\n".join(lines) if any("fold(" in call.body for call in calls) else ""


def functions(text: str) -> str:
    """The definitions that these statements need."""
    source = (HERE / "snippets.stanfunctions").read_text()
    own = re.findall(r"(?ms)^(\S[^\n]*? (\w+)\([^\n]*\{\n.*?^\})", source)
    used = []
    for definition, name in own:
        if re.search(rf"\b{name}\b", " ".join([text, *used])):
            used.append(definition)
    return "\n".join(used)


def named(text: str, prefix: str) -> str:
    """Give a call's variables names of their own."""
    return text.replace("$", prefix)
