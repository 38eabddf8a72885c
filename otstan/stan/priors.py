"""Whether the integral of a program's density is a marginal likelihood.

It is if each element of each parameter has one density, these densities form no circle, and each
has mass one over the declared range. Whatever a density lacks of that (the mass beyond a bound, a
Jacobian, the width of a uniform) is a debt, which another term of the same value may pay. What
cannot be shown is a fault. The likelihood is taken as it is written.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otstan.stan.program import Program
from otstan.stan.syntax import Declaration
from otstan.stan.terms import (
    Place,
    Reading,
    Term,
    bare,
    calls,
    densities,
    pieces,
    references,
    substituted,
    summands,
)

# In nats: less than the Monte Carlo error of a usual fit's evidence.
NEGLIGIBLE = 1e-3
# A change of variables is checked to be monotone at this many points, and its slope over this step.
GRID, STEP = 7, 1e-5

_POSITIVE = """lognormal chi_square inv_chi_square scaled_inv_chi_square exponential gamma inv_gamma
weibull frechet rayleigh loglogistic""".split()
# The ends of each support that is not the whole line. A number names an argument.
_SUPPORTS: dict[str, tuple[str | int, str | int]] = {
    **dict.fromkeys(_POSITIVE, ("0", "")),
    **dict.fromkeys(["beta", "beta_proportion"], ("0", "1")),
    **dict.fromkeys(["pareto", "pareto_type_2"], (1, "")),
    "uniform": (1, 2),
}
_FAMILIES = {
    "simplex": ["dirichlet"],
    "corr_matrix": ["lkj_corr"],
    "cholesky_factor_corr": ["lkj_corr_cholesky"],
    "cov_matrix": ["wishart", "inv_wishart"],
    "cholesky_factor_cov": ["wishart_cholesky", "inv_wishart_cholesky"],
}
_PLAIN = ("real", "vector", "row_vector", "matrix")
_COMPACT = re.compile(r"simplex|unit_vector|.*corr.*|.*stochastic.*")
# A censored observation, or a zero of the likelihood.
_CENSORS = re.compile(r"cdf\(|negative_infinity")
MIXING = re.compile(r"\b(log_mix|log_sum_exp|hmm_marginal|exp\s*\(\s*\w+_lu?p[dm]f)\s*\(")
_RESHAPED = re.compile(r"to_(?:vector|row_vector|array_1d|array_2d|matrix)\((.*)\)|(.*)'")

SENTENCES = {
    "improper": "The program gives no proper prior to {}, so the evidence has an arbitrary "
    "constant. Add one.",
    "cut": "A bound or constraint cuts the prior of {}, and the program does not renormalise it. "
    "Truncate it with `T[lower, upper]`, or subtract the log of the mass that is left.",
    "uniform": "The implicit uniform prior of {} is proper but not normalised. Write it out, as "
    "`uniform`, `dirichlet` or `lkj_corr`.",
    "jacobian": "The prior of {} is on a function of it, without the log Jacobian that normalises "
    "it. Adding one that is not constant changes the posterior.",
    "levels": "The prior of {} does not sum to one over the levels. For equally likely levels, "
    "subtract the log of their number from the target.",
    "unread": "otstan cannot tell that the prior of {} is proper and normalised. It can if each "
    "element has one named density, given other parameters, and no other term of the prior.",
    "branch": "A `~` or `_lupdf` sits in a branch that depends on {}, so the constant it drops "
    "shapes the posterior. `target += …_lpdf(…)` keeps the constant, but changes the model.",
    "unseen": "otstan cannot read the priors of {}. Pass the path of the Stan file instead.",
}


@dataclass(frozen=True)
class Priors:
    faults: dict[str, list[str]]
    """The parameters that have each kind of fault, by the keys of `SENTENCES`."""
    observes: bool
    """Whether the program has a named density of its data."""

    def sentences(self) -> list[str]:
        return [SENTENCES[kind].format(", ".join(names)) for kind, names in self.faults.items()]


class Debt(NamedTuple):
    kind: str
    name: str
    amount: float
    """What the target must gain, in nats; NaN if that is unknown."""


def read_priors(
    program: Program, data: Mapping[str, Any], seed: int = 0, discrete: Any = None
) -> Priors:
    """`discrete` is the description of a density with levels or labels."""
    discrete = discrete or {}
    labels = discrete["labels"]["name"] if "labels" in discrete else ""
    return _Audit(program, data, seed, dict(discrete.get("levels", {})), labels).run()


def mixed_priors(program: Program, data: Mapping[str, Any]) -> set[str]:
    """The parameters whose prior may be a mixture. One in the likelihood does not count."""
    audit = _Audit(program, data, 0, {}, "")
    return {name for term in audit.read.terms for name in audit.mixed(term)}


def _unbalanced(terms: list[Term], key: Callable[[Term], Hashable]) -> set[str]:
    """The conditions whose two branches do not hold like terms."""
    sums: dict[tuple[str, Hashable], float] = defaultdict(float)
    for term in terms:
        for test, side in term.place.tests:
            sums[test, (key(term), term.place.loops)] += side * _share(term.place)
    return {test for (test, _), total in sums.items() if total}


def _share(place: Place) -> float:
    return 0.5 ** len(place.tests)


class _Audit:
    def __init__(
        self,
        program: Program,
        data: Mapping[str, Any],
        seed: int,
        levels: dict[str, list[int]],
        labels: str,
    ) -> None:
        declared = program.declarations("parameters")
        self.levels, self.labels = levels, labels
        self.read = Reading(program, data, seed, [*(d.name for d in declared), *levels])
        self.parameters = {d.name: d for d in declared if d.name != labels}
        self.counts = {name: np.zeros(self._shape(d)) for name, d in self.parameters.items()}
        """The number of densities that each element has."""
        self.parents: dict[str, set[str]] = defaultdict(set)
        self.priors: dict[str, list[Term]] = defaultdict(list)
        self.faults: dict[str, set[str]] = defaultdict(set)
        self.debts: list[Debt] = []
        self.loose: list[Term] = []
        """Terms that are neither a prior nor the likelihood, and so may pay a debt."""
        self.level_terms: list[Term] = []
        self.observes = False

    def run(self) -> Priors:
        for term in self.read.terms:
            self._sort(term)
        for name, declaration in self.parameters.items():
            self._cover(name, declaration)
        self._discrete()
        self._settle()
        self._branches()
        order = [*self.levels, self.labels, *self.parameters]
        empty = {name for name, counts in self.counts.items() if not counts.size}
        found = {kind: self.faults[kind] - empty for kind in SENTENCES}
        named = {kind: [n for n in order if n in names] for kind, names in found.items()}
        return Priors({kind: names for kind, names in named.items() if names}, self.observes)

    def _texts(self, term: Term) -> list[str]:
        """A term, and the values of the variables that it is made of."""
        given = (self.read.assigned.get(name, ()) for name in self.read.reach(term.text))
        return [term.text, *(assigned.value for each in given for assigned in each)]

    def mixed(self, term: Term) -> set[str]:
        read, texts = self.read, self._texts(term)
        found = [call for text in texts for call in densities(text)]
        own = any(name in read.functions for text in texts for _, name, _ in calls(text))
        if not (own or any(map(MIXING.search, texts))):
            return set()
        latent = [arguments[0] for _, _, arguments in found if not self._observed(arguments[0])]
        return {name for text in (latent if found else texts) for name in read.depends(text)}

    def _sort(self, term: Term) -> None:
        read = self.read
        found = [call for text in self._texts(term) for call in densities(text)]
        latent = [call for call in found if not self._observed(call[2][0])]
        self.observes |= len(latent) < len(found)
        owners = {name for _, _, arguments in latent for name in read.depends(arguments[0])}
        unknowns = read.depends(term.text)
        if (subjects := owners if found else unknowns) and subjects <= {*self.levels}:
            self.level_terms.append(term)
        elif latent:
            if len(latent) < len(found) or not self._prior(term):
                self.faults["unread"] |= owners - {self.labels}
        elif not found and self.labels not in unknowns:
            self.loose.append(term)

    def _observed(self, variate: str) -> bool:
        """Whether this is data, or a residual: a sum with an array of data in it."""
        read = self.read
        if not read.depends(" ".join(name for name, *_ in references(variate))) - {self.labels}:
            return True
        given = [a.value for name, *_ in references(variate) for a in read.assigned.get(name, ())]
        sums = [list(summands(text)) for text in (variate, *given)]
        return any(
            not read.depends(part) and self._has_array(part)
            for parts in sums
            for _, part in parts
            if len(parts) > 1
        )

    def _has_array(self, text: str) -> bool:
        return any(
            self.read.declared[name].sizes for name in self.read.reach(text) & self.read.data
        )

    def _is_array(self, text: str) -> bool:
        """Whether a sum has a whole container in it."""
        parts = (part for _, part in summands(text))
        return any(p[0] in "[{" or getattr(self.read.declared.get(p), "sizes", ()) for p in parts)

    def _prior(self, term: Term) -> bool:
        """Enter a density of a parameter, or a mixture of them. False if it is neither."""
        read, text = self.read, self.read.resolved(term.text)
        found = densities(text)
        if term.sign < 0 or len({arguments[0] for _, _, arguments in found}) != 1:
            return False
        variate = read.resolved(found[0][2][0])
        while match := _RESHAPED.fullmatch(variate):
            if match[1] and (next(calls(variate))[0] != variate or len(pieces(match[1], ",")) > 1):
                break
            variate = bare(match[1] or match[2])
        leaves = [r for r in references(variate) if read.depends(variate[r[2] : r[3]])]
        if len({variate[r[2] : r[3]] for r in leaves}) != 1 or leaves[0][0] not in self.parameters:
            return False
        name, held, start, stop = leaves[0]
        declaration, leaf = self.parameters[name], variate[start:stop]
        positions = self._positions(name, held, term.place)
        if positions is None:
            return False
        rest = text
        for whole, _, _ in found:
            rest = rest.replace(whole, "1.0")
        # Weights that sum to one leave components of equal density at that density.
        if text != found[0][0] and not abs(read.probed(rest) - 1) < NEGLIGIBLE:
            return False
        loops = [span for index, span in term.place.loops if index not in read.reach(leaf)]
        repeats = math.prod(map(self._length, loops)) * _share(term.place)
        np.add.at(self.counts[name].reshape(-1), positions.ravel(), repeats)
        self.priors[name].append(term._replace(text=leaf))
        given = [a for _, _, arguments in found for a in arguments[1:]]
        for other in [*given, rest, *term.truncation, *(test for test, _ in term.place.tests)]:
            self._link(name, other, positions, term.place)
        # Stan sums a scalar's density over each element of a vector argument.
        if not declaration.sizes and any(map(self._is_array, given)):
            return False
        ends = declaration.lower or ("0" if declaration.base == "positive_ordered" else "")
        bounds, count = (ends, declaration.upper or ""), positions.size * repeats
        if variate != leaf:
            for *_, start, stop in reversed(leaves):
                variate = f"{variate[:start]}x__{variate[stop:]}"
            change = self._change(variate, leaf, bounds)
            if change is None or declaration.base not in _PLAIN:
                return False
            bounds = change[0]
            self.debts.append(Debt("jacobian", name, count * change[1]))
        for _, function, arguments in found:
            lost = self._lost(declaration, function, arguments, bounds, term.truncation)
            if lost is None:
                return False
            self.debts.append(Debt("cut", name, count * lost / len(found)))
        return True

    def _link(self, name: str, text: str, positions: NDArray[np.int_], place: Place) -> None:
        """Note what a prior is conditional on. Its own earlier elements make no circle."""
        for other, held, start, stop in references(text):
            if other == name and (before := self._positions(name, held, place)) is not None:
                if before.shape == positions.shape and (before < positions).all():
                    continue
                if before.max(initial=-1) < positions.min(initial=self.counts[name].size):
                    continue
            self.parents[name] |= self.read.depends(text[start:stop])

    def _change(
        self, function: str, leaf: str, bounds: tuple[str, str]
    ) -> tuple[tuple[str, str], float] | None:
        """The range and the log slope of a monotone function of `x__`."""
        read = self.read
        if re.search(r"\b(sum|mean|prod|min|max|head|tail|segment|row|col|diagonal)\(", function):
            return None

        def at(x: float) -> float:
            value = read.value(substituted(function, {"x__": _literal(x)}))
            return math.nan if value is None else float(value)

        low, high = self._numbers(bounds)
        inner = np.tan(np.linspace(math.atan(low), math.atan(high), GRID))[1:-1]
        values, x = np.array([at(x) for x in (low, *inner, high)]), read.probed(leaf)
        if not ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()):
            return None
        slope = abs(at(x + STEP) - at(x - STEP)) / (2 * STEP)
        lower, upper = (_literal(v) if math.isfinite(v) else "" for v in sorted(values[[0, -1]]))
        return ((lower, upper), math.log(slope)) if slope > 0 else None

    def _lost(
        self,
        declaration: Declaration,
        function: str,
        arguments: list[str],
        bounds: tuple[str, str],
        truncation: tuple[str, str],
    ) -> float | None:
        """Minus the log of the mass within the bounds, for each element. None if it is no prior."""
        read, base = self.read, declaration.base
        family = function.rpartition("_")[0]
        if family in _FAMILIES.get(base, ()):
            return 0.0
        if f"{family}_lpdf" in read.functions or any(family in f for f in _FAMILIES.values()):
            return None
        if family == "von_mises":
            low, high = self._numbers(bounds)
            return 0.0 if abs(high - low - 2 * math.pi) < NEGLIGIBLE else None
        lost = 0.0
        if base.endswith("ordered"):
            # Like densities give every order the same mass.
            alike = not any(re.search(r"[\[{]|_vector|_array", a) for a in arguments[1:])
            alike &= not any(self._has_array(a) for a in arguments[1:])
            size = max(self._shape(declaration)[-1], 1)
            lost = math.lgamma(size + 1) / size if alike or size == 1 else math.nan
        elif base not in _PLAIN:
            return math.nan
        own = [arguments[e] if isinstance(e, int) else e for e in _SUPPORTS.get(family, ("", ""))]
        if not any(
            self._cuts(bounds[side], own[side], side)
            and self._cuts(bounds[side], truncation[side], side)
            for side in (0, 1)
        ):
            return lost
        if any(truncation):
            return math.nan
        given = ", ".join(arguments[1:])
        below, within = (
            f"{family}_cdf({b} | {given})" if b else e for b, e in zip(bounds, "01", strict=True)
        )
        mass = read.probed(f"{within} - {below}")
        cut = -math.log(mass) if mass > 0 else math.nan
        # A small loss at arbitrary values of other parameters says nothing of the true one.
        settled = cut > NEGLIGIBLE or all(map(read.constant, [*bounds, *arguments[1:]]))
        return lost + cut if settled else math.nan

    def _cuts(self, bound: str, end: str, side: int) -> bool:
        """Whether a lower (0) or upper (1) bound may lie inside this end of a support."""
        if not bound or bound.replace(" ", "") == end.replace(" ", ""):
            return False
        ours, theirs = (self._numbers((text, text))[side] for text in (bound, end))
        return not (ours >= theirs if side else ours <= theirs)

    def _cover(self, name: str, declaration: Declaration) -> None:
        """Judge the elements that have no density, or several."""
        counts, read = self.counts[name], self.read
        bounds = declaration.lower or "", declaration.upper or ""
        self.parents[name] |= read.depends(" ".join(bounds))
        missing = int((counts == 0).sum())
        unbalanced = _unbalanced(self.priors[name], lambda term: term.text)
        if unbalanced or not np.isin(counts, (0, 1)).all() or name in self._ancestors(name):
            self.faults["unread"].add(name)
        if name in self.faults["unread"] or not missing:
            return
        if declaration.base == "simplex":
            size = counts.shape[-1]
            self.debts.append(Debt("uniform", name, missing / size * math.lgamma(size)))
        elif _COMPACT.fullmatch(declaration.base):
            self.debts.append(Debt("uniform", name, math.nan))
        elif all(bounds) and math.inf not in map(abs, self._numbers(bounds)):
            width = read.probed(f"log(({bounds[1]}) - ({bounds[0]}))")
            self.debts.append(Debt("uniform", name, -missing * width))
        else:
            by_hand = any(
                name in read.depends(t.text) for t in self.loose if not _CENSORS.search(t.text)
            )
            self.faults["unread" if by_hand or declaration.parts else "improper"].add(name)

    def _ancestors(self, name: str) -> set[str]:
        found, pending = set(), list(self.parents[name])
        while pending:
            if (parent := pending.pop()) not in found:
                found.add(parent)
                pending += self.parents[parent]
        return found

    def _discrete(self) -> None:
        read = self.read
        if self.levels:
            terms = self.level_terms
            total = " + ".join(f"{t.sign} * ({read.resolved(t.text)})" for t in terms) or "0.0"
            total = total.replace("_lupmf", "_lpmf")
            each = Counter(substituted(total, level) for level in self._allowed())
            mass = read.probed(
                f"log_sum_exp([{', '.join(f'{t} + log({n})' for t, n in each.items())}])"
            )
            if any(t.place.tests or t.place.loops for t in terms) or math.isnan(mass):
                self.faults["unread"] |= {*self.levels}
            else:
                self.debts.append(Debt("levels", " ".join(self.levels), -mass))
        if self.labels:
            # Their prior is written by hand, like their likelihood, so only its absence shows.
            texts = [read.resolved(term.text) for term in read.terms]
            if all(densities(text) and not re.search(r"\blog", text) for text in texts):
                self.faults["levels"].add(self.labels)

    def _allowed(self) -> Iterator[dict[str, str]]:
        """The joint levels that keep the declared bounds."""
        for row in itertools.product(*self.levels.values()):
            level = dict(zip(self.levels, map(str, row), strict=True))
            ends = (
                (d.lower or "", d.upper or "") for d in map(self.read.declared.__getitem__, level)
            )
            ranges = (self._numbers(substituted(end, level) for end in pair) for pair in ends)
            if not any(k < low or k > high for k, (low, high) in zip(row, ranges, strict=True)):
                yield level

    def _settle(self) -> None:
        read = self.read
        debts = [debt for debt in self.debts if not abs(debt.amount) < NEGLIGIBLE]
        values = [self._total(term) if debts else math.nan for term in self.loose]
        offers = {k: value for k, value in enumerate(values) if abs(value) > 0}
        spent: set[int] = set()

        def paid(amount: float) -> bool:
            free = [k for k in offers if k not in spent]
            for keys in (*zip(free), *itertools.combinations(free, 2), free):
                if abs(sum(offers[k] for k in keys) - amount) < NEGLIGIBLE:
                    spent.update(keys)
                    return True
            return False

        debts = [debt for debt in debts if not paid(debt.amount)]
        if not paid(sum(debt.amount for debt in debts)):
            for kind, names, _ in debts:
                self.faults[kind] |= set(names.split())
        # Beside a likelihood that is written by hand, any term may be a part of it.
        texts = [term.text for k, term in enumerate(self.loose) if k not in spent]
        fed = [text for text in texts if read.depends(text) and read.reach(text) & read.data]
        if not any(self._has_array(text) or not self.observes for text in fed):
            for k, term in enumerate(self.loose):
                around = " ".join(test for test, _ in term.place.tests)
                if not (k in spent or _CENSORS.search(term.text) or self._has_array(around)):
                    self.faults["unread"] |= read.depends(f"{term.text} {around}")

    def _total(self, term: Term) -> float:
        """A term's probed value, over its loops and over the elements of a parameter in it."""
        text, size = self.read.resolved(term.text), 1
        for name, held, *_ in references(
            re.sub(r"\b(size|rows|cols|num_elements)\(\w+\)", "", text)
        ):
            if name in self.counts and not held:
                size = self.counts[name].size
        repeats = math.prod(self._length(span) for _, span in term.place.loops)
        value = self.read.probed(re.sub(r"\bsum\(", "(", text))
        return term.sign * size * repeats * _share(term.place) * value

    def _branches(self) -> None:
        read = self.read
        if self.levels:
            # Levels are fitted with every constant.
            return

        def dropped(term: Term) -> Hashable:
            """A dropped constant is a function of the family and of its arguments that are data."""
            return tuple(
                (name, arguments[0], *("" if read.depends(a) else a for a in arguments[1:]))
                for _, name, arguments in densities(term.text)
                if name.endswith(("_lupdf", "_lupmf"))
            )

        terms = [term for term in read.terms if dropped(term)]
        tests = _unbalanced(terms, dropped)
        tests |= {span for term in terms for _, span in term.place.loops if not read.constant(span)}
        tests |= {parts[0] for term in terms if len(parts := pieces(term.text, "?")) > 1}
        self.faults["branch"] = {name for test in tests for name in read.depends(test)}

    def _numbers(self, bounds: Iterable[str]) -> list[float]:
        """A lower and an upper end as numbers, or NaN where they are not one constant."""
        found = []
        for text, default in zip(bounds, (-math.inf, math.inf), strict=True):
            value = self.read.value(text) if text else default
            same = np.unique(math.nan if value is None else value)
            found.append(float(same[0]) if len(same) == 1 else math.nan)
        return found

    def _shape(self, declaration: Declaration) -> tuple[int, ...]:
        """An unknown size counts as two, so that no single element covers it."""
        return tuple(2 if n is None else int(n) for n in map(self.read.value, declaration.sizes))

    def _length(self, span: str) -> float:
        indices = self._indices(span, 0, Place())
        return math.nan if indices is None else len(indices)

    def _positions(self, name: str, held: list[str], place: Place) -> NDArray[np.int_] | None:
        """The elements that an indexed parameter runs over, counted along its rows."""
        shape = self.counts[name].shape
        items = [item for text in held for item in pieces(text, ",")]
        used = Counter(i for item in items for i, _ in place.loops if i in self.read.reach(item))
        sliced = any(re.search(r"[:{]", text) for text in held[:-1])
        if len(items) > len(shape) or sliced or max(used.values(), default=1) > 1:
            return None
        axes = []
        for item, size in itertools.zip_longest(items, shape, fillvalue=""):
            axis = self._indices(item, int(size), place)
            if axis is None or ((axis < 1) | (axis > int(size))).any():
                return None
            axes.append(axis - 1)
        return (
            np.arange(math.prod(shape)).reshape(shape)[np.ix_(*axes)] if axes else np.zeros(1, int)
        )

    def _indices(self, text: str, size: int, place: Place) -> NDArray[np.int_] | None:
        ends, loops = pieces(text or ":", ":"), dict(place.loops)
        if len(ends) == 2:
            first, last = map(self.read.value, (ends[0] or "1", ends[1] or str(size)))
            return None if first is None or last is None else np.arange(int(first), int(last) + 1)
        total: Any = 0
        for sign, part in summands(text):
            if part in loops:
                value: Any = self._indices(loops[part], 0, Place())
            elif part.startswith("{"):
                value = [self.read.value(item) for item in pieces(part[1:-1], ",")]
                value = None if None in value else value
            else:
                value = self.read.value(part)
            if value is None or (np.size(value) > 1 and np.size(total) > 1):
                return None
            total = total + sign * np.asarray(value, dtype=int).ravel()
        return total


def _literal(number: float) -> str:
    if math.isfinite(number):
        return f"({float(number)!r})"
    return {math.inf: "positive_infinity()", -math.inf: "negative_infinity()"}.get(
        number, "not_a_number()"
    )
