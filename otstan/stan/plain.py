"""The log densities of a pool, without the derivatives that Stan works out even for a value.

To drop the constants of `~`, Stan must know what depends on a parameter, and so runs its autodiff.
An ODE solver then integrates every sensitivity too. With the constants kept, plain numbers will do.
The compiled engine has a flag for that. The embedded one uses plain numbers only for outputs, so
its program is rewritten to give the target as one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch

from otstan.errors import OtstanError
from otstan.stan import compiler, cost, rewrite
from otstan.stan.batch import Batch
from otstan.stan.edits import after, apply, before, replace
from otstan.stan.effects import changes_target
from otstan.stan.engines import Instance, Recipe, hastened
from otstan.stan.mending.constants import branches_on_parameters
from otstan.stan.rows import Array
from otstan.stan.syntax import GENERATED, Source, parse

# A solver's steps depend on its sensitivities, so the two values differ by about its tolerance.
# An error of so many nats moves no mean by more than half as many sd.
NATS = 0.005
# One row in so many is repeated. It may differ if both values are further below the best than the
# posterior spreads.
WATCHED_ROWS, RELEVANT_NATS = 256, 20.0
# All but the integrals runs several times slower as an output, so may be this share of the cost.
LARGEST_REST = 0.05
# The outputs of a piece of a pool hold at most about so many numbers.
PIECE_NUMBERS = 2**20
TRANSFORMED, SUM = "transformed parameters", "otstan_sum"
_MAKES_INTEGERS = re.compile(r"[<>=!]=|[<>?!]|int_step|rank|(is|sort_indices|logical)_\w+")


class Plain:
    """Plain values under watch: the usual model repeats some, and takes over if the two differ."""

    def __init__(self, instance: Instance, propto: bool) -> None:
        self._instance, self._propto = instance, propto
        self._dropped: float | None = None
        recipe = instance.recipe
        self.trusted = recipe is not None and not recipe.constants and _suits(recipe)

    def values(self, points: Array, *, hasty: bool) -> Array | None:
        """NaN where Stan throws. None if the usual model must give them instead."""
        instance = self._instance
        try:
            values, whole = self._with_constants(points, hasty)
        except (OtstanError, RuntimeError):
            self.trusted = False
            return None
        if (sound := np.isfinite(values)).any():
            best = np.where(sound, values, -math.inf).argmax()
            watched = np.append(best, np.flatnonzero(sound)[::WATCHED_ROWS])
            floor = values[best] - RELEVANT_NATS - points.shape[1]
            # Far points are often stiff, and not worth the program's own limit on steps.
            near, wanted = values[watched] > floor, np.empty(len(watched))
            for rows, usual in ((near, instance.without_generated), (~near, instance.hasty)):
                wanted[rows] = _values(usual, points[watched[rows]], self._propto)
            if self._dropped is None:
                # Rounded, so that it is the same whichever point came first.
                self._dropped = round(float(whole(points[[best]])[0] - wanted[0]), 6)
            values -= self._dropped
            far = ~near & ~(wanted > floor - self._dropped)
            self.trusted = bool((far | (abs(values[watched] - wanted) < NATS)).all())
        # A solution that grazes a bound may cross it only without its sensitivities. One that ran
        # out of steps would do so again, at many times the cost.
        values[~sound] = _values(instance.hasty, points[~sound], self._propto)
        return values if self.trusted else None

    def _with_constants(self, points: Array, hasty: bool) -> tuple[Array, Callable[[Array], Array]]:
        """Plain values, and a way to the same with the usual model's solutions."""
        instance = self._instance
        if instance.batch.built is None:
            quick = partial(_values, instance.batch, propto=False)
            return quick(points), partial(quick, gradient=True)
        prepared = hastened if hasty else lambda text: rewrite.without_blocks(text, GENERATED)
        summed = instance.rewritten(lambda text: with_target_written(prepared(text)))
        pieces = 1 + len(points) * summed.columns(True, False).width // PIECE_NUMBERS
        rows = (summed.constrain(p, transformed=True)[0] for p in np.array_split(points, pieces))
        jacobians = _values(instance.parameters_only(), points)
        return np.concatenate([r[:, -1].copy() for r in rows]) + jacobians, partial(_values, summed)


def _values(batch: Batch, points: Array, propto: bool = True, *, gradient: bool = False) -> Array:
    return batch.evaluate(torch.from_numpy(points), gradient, propto)[0].numpy()


def _suits(recipe: Recipe) -> bool:
    """Whether plain values are quicker, and differ from the usual ones by one constant."""
    source = parse(rewrite.without_blocks(recipe.text, GENERATED))
    if recipe.engine == "embedded":
        rest, whole = (
            cost.microseconds(source, recipe.data.values, integrals=i) for i in (False, True)
        )
        if rest > LARGEST_REST * whole:
            return False
    dropping = [c for c in source.calls if c.statement or c.name.endswith(("_lupdf", "_lupmf"))]
    spans = [call.statement or source.inside(call.index + 1) for call in dropping]
    hidden = any(span.start in source.blocks.get("functions", ()) for span in spans)
    # A term counts as constant if it depends on the parameters through an integer alone.
    words = {source.words[k] for span in spans for k in span}
    counting = {f.name for f in source.functions if "int" in source.code(f.result)}
    counts = any(word in counting or _MAKES_INTEGERS.fullmatch(word) for word in words)
    return not (dropping and (hidden or counts or branches_on_parameters(source)))


@lru_cache(maxsize=64)
def with_target_written(text: str) -> str:
    """The model block's sum, with its constants, as the last transformed parameter.

    Stan's compiler refuses the result if a statement cannot move there, such as a truncation.
    """
    source = parse(rewrite.with_constants(text))
    model, earlier = source.blocks.get("model"), source.blocks.get(TRANSFORMED, range(0))
    others = re.search(r"\bjacobian\b|\btarget \(", " ".join(source.words))
    if not model or others or changes_target(source, earlier) or changes_target(source, model):
        raise RuntimeError("more than the model block's own statements use the target")
    opening = range(earlier.stop if TRANSFORMED in source.blocks else model.start - 2, model.start)
    block = "" if TRANSFORMED in source.blocks else f"{TRANSFORMED} {{"
    edits = [replace(source, opening, f"{block} real {SUM} = 0; {{")]
    for head in (s.head for s in source.statements if s.simple and s.head.start in model):
        if source.words[head.start] == "target":
            edits.append(replace(source, head.start, SUM))
            if not _is_scalar(source, head[3:]):
                edits += [before(source, head[3], "sum("), after(source, head[-1], ")")]
    return apply(source, [*edits, after(source, model.stop, f"}} model {{ target += {SUM}; }}")])


def _is_scalar(source: Source, span: range) -> bool:
    # Asking the compiler takes milliseconds.
    density = source.words[span.start].endswith(("_lpdf", "_lpmf"))
    if density and source.closer[span.start + 1] == span[-1]:
        return True
    return compiler.types(source, (span,), span)[0] in ("int", "real")
