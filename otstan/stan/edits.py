"""Changes to a program's text that keep its line numbers, for Stan's messages."""

from __future__ import annotations

from collections.abc import Iterable

from otstan.stan.syntax import Source

Edit = tuple[int, int, str]
"""A run of characters (start, stop), and its new text."""


def apply(source: Source, edits: Iterable[Edit], within: range | None = None) -> str:
    """The edited program, or only the edited tokens `within`."""
    position, end = extent(source, within) if within else (0, len(source.text))
    pieces = []
    for start, stop, text in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [source.text[position:start], text, "\n" * source.text.count("\n", start, stop)]
        position = stop
    return "".join([*pieces, source.text[position:end]])


def extent(source: Source, span: range) -> tuple[int, int]:
    return source.tokens[span.start].start, source.tokens[span.stop - 1].stop


def replace(source: Source, span: range | int, text: str) -> Edit:
    return *extent(source, range(span, span + 1) if isinstance(span, int) else span), text


def before(source: Source, index: int, text: str) -> Edit:
    return source.tokens[index].start, source.tokens[index].start, text


def after(source: Source, index: int, text: str) -> Edit:
    return source.tokens[index].stop, source.tokens[index].stop, text


def wrap(source: Source, span: range, opening: str, closing: str) -> list[Edit]:
    return [before(source, span.start, opening), after(source, span.stop - 1, closing)]


def prepend(source: Source, block: str, text: str) -> Edit:
    """Put text at the start of a block, which is added if the program lacks it."""
    if block in source.blocks:
        return after(source, source.blocks[block].start - 1, f" {text} ")
    earlier = [span for name, span in source.blocks.items() if _ORDER[name] < _ORDER[block]]
    new = f" {block} {{ {text} }} "
    return after(source, earlier[-1].stop, new) if earlier else (0, 0, new)


def one_line(text: str) -> str:
    source = Source(text)
    return source.code(range(len(source.words)))


_BLOCKS = "functions,data,transformed data,parameters,transformed parameters,model"
_ORDER = {name: k for k, name in enumerate([*_BLOCKS.split(","), "generated quantities"])}
