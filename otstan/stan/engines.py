"""The choice of an engine for a program and its data, and the columns that it then writes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import bridgestan

from otstan.errors import DataError, OtstanError, ProgramError, warn
from otstan.stan import compiled, embedded, faults, pruning, rewrite
from otstan.stan.batch import Batch
from otstan.stan.data import Data
from otstan.stan.expressions import Scope
from otstan.stan.faults import Refusal
from otstan.stan.program import Program
from otstan.stan.syntax import GENERATED, parse
from otstan.targets.layout import Layout

ENGINES = ("auto", "embedded", "compiled")
OUTPUT_BLOCKS = ("parameters", "transformed parameters", GENERATED)
# A thousand draws of this many columns take 40 GB.
MAX_VARIABLE_COLUMNS = 5_000_000
# Far from the posterior an ODE turns stiff, and Stan's own limit of a million steps or more makes
# one point cost as much as a whole fit.
HASTY_STEPS = 10_000


@dataclass(frozen=True)
class Recipe:
    """All that it takes to build a model again."""

    program: Program
    data: Data
    engine: str
    seed: int
    threads: int
    constants: bool = False
    """Whether the density keeps the terms that `~` drops."""
    generated: frozenset[str] | None = None
    """The generated quantities to keep, if not all."""

    @property
    def text(self) -> str:
        """The program as this recipe's engine gets it."""
        text = rewrite.without_prints(self.program.text)
        if self.constants and self.engine == "embedded":
            text = rewrite.with_constants(text)
        return text if self.generated is None else pruning.keeping(text, self.generated)


@dataclass(frozen=True)
class Instance:
    """A loaded model. It has no recipe if the user built it."""

    batch: Batch
    layout: Layout
    recipe: Recipe | None
    _variants: dict[str, Batch] = field(default_factory=dict)

    def rewritten(self, change: Callable[[str], str]) -> Batch:
        """The model of a changed program. A compiled one stays as it is, to spare a build."""
        recipe = self.recipe
        if recipe is None or recipe.engine != "embedded":
            return self.batch
        text = change(recipe.text)
        if text == recipe.text:
            return self.batch
        if text not in self._variants:
            self._variants[text] = _load(recipe, text)
        return self._variants[text]

    def variant(self, bodies: dict[str, str]) -> Batch:
        """The model with some blocks cut down, for stanli, which runs blocks that nobody asked for.

        A compiled model obeys the flags that skip blocks.
        """
        return self.rewritten(lambda text: rewrite.with_blocks(text, tuple(bodies.items())))

    @cached_property
    def hasty(self) -> Batch:
        """The model with a low limit on its ODE solvers' steps, if the engine can run that."""
        try:
            return self.rewritten(hastened)
        except OtstanError:
            return self.without_generated

    @cached_property
    def without_generated(self) -> Batch:
        """The model for densities, whose loops the embedded engine may fuse."""
        return self.variant({GENERATED: ""})

    def parameters_only(self, declarations: str | None = None) -> Batch:
        bodies = {"transformed parameters": "", "model": "", GENERATED: ""}
        return self.variant(
            bodies if declarations is None else bodies | {"parameters": declarations}
        )


def hastened(text: str) -> str:
    return rewrite.with_step_limit(rewrite.without_blocks(text, GENERATED), HASTY_STEPS)


def build(recipe: Recipe) -> Instance:
    batch = _load(recipe, recipe.text)
    return Instance(batch, _layout(batch, recipe), recipe)


def choose(recipe: Recipe) -> Instance:
    """Build a recipe whose engine may be "auto"."""
    _check_size(recipe.program, recipe.data)
    if recipe.engine == "compiled":
        return build(recipe)
    first = replace(recipe, engine="embedded")
    try:
        return build(first)
    except Refusal as refusal:
        if recipe.engine == "embedded":
            raise Refusal(f"{refusal} {faults.USE_COMPILED}") from None
        problem = str(refusal)
    try:
        return build(replace(recipe, engine="compiled"))
    except ProgramError as error:
        problem += f" {error}"
    if (instance := _with_fewer_generated(first)) is None:
        raise Refusal(problem)
    lost = (d.name for d in recipe.program.declarations(GENERATED))
    names = ", ".join(f"'{name}'" for name in lost if name not in _generated(instance.recipe))
    warn(f"These generated quantities are left out: {names}. {problem}")
    return instance


def _generated(recipe: Recipe | None) -> list[str]:
    return [d.name for d in parse(recipe.text).declarations(GENERATED)] if recipe else []


def _with_fewer_generated(recipe: Recipe) -> Instance | None:
    """Keep each generated variable that the engine can compute, with what it needs."""
    instance, kept = None, frozenset[str]()
    for more in ([], *([name] for name in _generated(recipe))):
        try:
            instance = build(replace(recipe, generated=kept.union(more)))
            kept = kept.union(more)
        except Refusal:
            if instance is None:
                break
    return instance


def _check_size(program: Program, data: Data) -> None:
    """An engine would fill the memory with such a program before anything else could refuse it."""
    scope = Scope(program, data.values)
    derived = {declaration.name for declaration in program.declarations("transformed data")}
    for declaration in (d for block in OUTPUT_BLOCKS for d in program.declarations(block)):
        if derived.isdisjoint(re.findall(r"\w+", " ".join(declaration.sizes))):
            count = math.prod(size or 0 for size in scope.shape(declaration))
            if count > MAX_VARIABLE_COLUMNS:
                raise ProgramError(
                    f"'{declaration.name}' has {count:,} elements, more than the limit of "
                    f"{MAX_VARIABLE_COLUMNS:,} for one output variable."
                )


def adopt(model: bridgestan.StanModel, threads: int) -> Instance:
    batch = Batch(model, threads)
    return Instance(batch, _layout(batch, None), None)


def _load(recipe: Recipe, text: str) -> Batch:
    program, data = recipe.program, recipe.data.json()
    try:
        if recipe.engine == "embedded":
            built = embedded.load(text, data, recipe.seed)
            return Batch(built.model, recipe.threads, built)
        library = str(compiled.library(text))
        return Batch(embedded.open_library(library, data, recipe.seed), recipe.threads)
    except OSError as error:
        raise ProgramError(f"Cannot load the {recipe.engine} engine's library: {error}") from None
    except RuntimeError as error:
        message = program.locate(str(error))
    reason = faults.reason(message)
    culprit = faults.bad_index(program, recipe.data.values, message)
    if recipe.engine == "embedded" and not culprit and not faults.is_stans(program, message):
        raise faults.refusal(program, reason)
    culprit += faults.not_finite(recipe.data.values, message)
    raise DataError(f"'{program.label}' does not accept these data: {reason.rstrip('.')}.{culprit}")


def _layout(batch: Batch, recipe: Recipe | None) -> Layout:
    headers = batch.columns(True, True).headers
    counts = len(batch.columns(False, False).headers), len(batch.columns(True, False).headers)
    if recipe is None:
        return Layout(headers, *counts)
    declared = [d for block in OUTPUT_BLOCKS for d in parse(recipe.text).declarations(block)]
    written = {header.partition(".")[0].partition(":")[0] for header in headers}
    scope, empty = Scope(recipe.program, recipe.data.values, recipe.seed), []
    for declaration in (d for d in declared if d.name not in written):
        shape = scope.shape(declaration)
        # stanli drops a block that it cannot run, and carries on without its columns.
        if recipe.engine == "embedded" and 0 not in shape:
            reason = f"it cannot compute '{declaration.name}', or a variable after it"
            raise faults.refusal(recipe.program, reason)
        empty.append((declaration.name, tuple(size or 0 for size in shape)))
    integers = frozenset(d.name for d in declared if d.base == "int")
    return Layout(headers, *counts, integers, tuple(empty))
