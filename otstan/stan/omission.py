"""A program without one observation: its density less one element of its log likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from otstan.errors import ProgramError
from otstan.stan import edits, pruning, rewrite
from otstan.stan.data import Data
from otstan.stan.engines import Recipe
from otstan.stan.program import Program
from otstan.stan.syntax import GENERATED, Source, Statement, parse


def without_term(recipe: Recipe, name: str, index: Sequence[int]) -> Recipe:
    """The recipe for log p - name[index], whose only generated quantities are what `name` needs.

    The index is data, so every element shares one program, and one compilation.
    """
    places = {f"otstan_omitted{axis}": int(k) for axis, k in enumerate(index)}
    text = _subtracting(recipe.program.text, name, list(places))
    texts = {key: str(k) for key, k in places.items()}
    data = Data(places | recipe.data.values, texts | recipe.data.texts)
    return replace(recipe, program=Program(recipe.program.name, text), data=data, generated=None)


def _subtracting(text: str, name: str, places: list[str]) -> str:
    generated = {declaration.name for declaration in parse(text).declarations(GENERATED)}
    source = parse(pruning.keeping(rewrite.without_prints(text), frozenset(generated & {name})))
    model, block = source.body("model"), source.body(GENERATED)
    if model is None:
        raise ProgramError("The program has no model block.")
    # Generated quantities have no gradient, so the model block computes them too.
    code = ""
    if block is not None:
        if any(called.endswith("_rng") for called in source.called(source.blocks[GENERATED])):
            raise ProgramError(
                f"'{name}' depends on random numbers, and so is no part of a density."
            )
        code = edits.one_line(edits.apply(source, _as_locals(source, block), block.span))
    term = name + (f"[{', '.join(places)}]" if places else "")
    # Each part has its own braces, since both may use one name.
    tail = f" {code[:-1] or '{'} target += -{term}; }} }}"
    declared = edits.prepend(source, "data", " ".join(f"int {place};" for place in places))
    return edits.apply(source, [declared, *edits.wrap(source, model.span, "{ ", tail)])


def _as_locals(source: Source, block: Statement) -> Iterator[edits.Edit]:
    """A local variable may have no constraint."""
    for head in (statement.head for statement in block.children):
        for declaration in source.declared(head)[:1]:
            if declaration.base != "tuple":
                kind = range(head.start, source.assignments(head)[0].target.start)
                yield edits.replace(source, kind, declaration.local_type)
