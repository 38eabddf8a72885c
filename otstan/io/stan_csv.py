"""Draws as Stan CSV."""

from __future__ import annotations

from pathlib import Path

from otstan.io.files import PathLike, as_path


def companions(path: PathLike) -> list[Path]:
    file = as_path(path)
    return [file.with_name(f"{file.stem}_config.json")]
