"""Draws and tables as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any

from otstan.io.tables import summary
from otstan.posterior import Drawn

if TYPE_CHECKING:
    import pandas as pd

# Enough to see what a result is, and few enough that showing a large one is instant.
PREVIEW_ROWS = 10
FORMATS = {
    **dict.fromkeys(["ess", "evaluations", "draws"], "{:,.0f}"),
    **dict.fromkeys(["mean_diff", "sd_diff"], "{:+.3f}"),
    **dict.fromkeys(["mean_noise", "sd_noise", "interval_ratio", "w2"], "{:.3f}"),
    **dict.fromkeys(["mcse", "ess_per_evaluation"], "{:.2g}"),
    "seconds": "{:,.2f}",
    "ess_per_second": "{:,.1f}",
}


def text_table(table: pd.DataFrame, rows: int, remedy: str) -> str:
    """The first rows of a table of numbers, and how to see the rest."""
    if table.empty:
        return "There are no columns to show."
    text = table.head(rows).to_string(formatters=_formatters(table), index_names=False)
    return text + (f"\n{_omitted(len(table) - rows, remedy)}" if len(table) > rows else "")


def as_text(drawn: Drawn, face: str) -> str:
    title, table, rest = _preview(drawn, face)
    parts = [title, str(drawn.diagnosis), text_table(table, PREVIEW_ROWS, ""), rest]
    return "\n".join(filter(None, parts))


def as_html(drawn: Drawn, face: str) -> str:
    title, table, rest = _preview(drawn, face)
    cells = table.to_html(formatters=_formatters(table), index_names=False, border=0)
    report = escape(str(drawn.diagnosis))
    return f"<div><b>{escape(title)}</b><pre>{report}</pre>{cells}<p>{escape(rest)}</p></div>"


def _preview(drawn: Drawn, face: str) -> tuple[str, pd.DataFrame, str]:
    columns = drawn.layout.columns
    title = (
        f"otstan.{face}: {len(drawn):,} draws of {len(columns):,} "
        f"column{'s' * (len(columns) != 1)}, from {drawn.evaluations:,} evaluations"
    )
    hidden = len(columns) - PREVIEW_ROWS
    rest = _omitted(hidden, ".summary()") if hidden > 0 else ""
    return title, summary(drawn, list(columns[:PREVIEW_ROWS])), rest


def _omitted(count: int, remedy: str) -> str:
    return f"... and {count:,} more: see {remedy}."


def _formatters(table: pd.DataFrame) -> dict[Any, Callable[[Any], str]]:
    numbers = table.select_dtypes("number").columns
    return {name: FORMATS.get(name, "{:.4g}").format for name in numbers}
