"""What conformance with real Stan has not shown, for a fit's report."""

from __future__ import annotations

import json
from functools import cache
from importlib.resources import files
from typing import Any

import stanli

from otstan.stan.syntax import parse
from otstan.stan.tildes import function_names

FILE = "covered.json"
_REMEDY = 'To be sure of the density, fit it with engine="compiled".'


@cache
def covered() -> dict[str, Any]:
    """The releases of stanli that were tested, and the functions. `make conformance` writes it."""
    return json.loads((files(__package__) / FILE).read_text(encoding="utf-8"))


def caveats(text: str | None) -> list[str]:
    """Sentences on running this program on the embedded engine. None is a program that we cannot
    see, and so have not mended."""
    notes = []
    if stanli.__version__ not in covered()["releases"]:
        notes.append(
            f"This release of the embedded engine, stanli {stanli.__version__}, has not been "
            f"checked against Stan. {_REMEDY}"
        )
    if text is None:
        return notes + [
            "stanli built this model without otstan's corrections, and then gets some programs "
            "wrong. To be sure of the density, pass the path of the Stan file."
        ]
    source = parse(text)
    own = {function.name for function in source.functions}
    if unknown := set(function_names(source).values()) - own - set(covered()["functions"]):
        notes.append(
            f"The embedded engine's {', '.join(sorted(unknown))} has not been checked against "
            f"Stan. {_REMEDY}"
        )
    return notes
