"""The file of records: one line for each call or program."""

from __future__ import annotations

import json
from typing import Any

from conformance.calls import HERE, Call, call, functions, named
from otstan.stan.syntax import Source
from otstan.stan.tildes import function_names

FILE = HERE / "records.jsonl"
REFUSED = HERE / "refused.json"
"""For each call that the embedded engine refuses, the settings in which it does."""
PROGRAMS = {path.name: path for path in sorted((HERE / "programs").glob("*.stan"))}


def read() -> dict[str, dict[str, Any]]:
    return dict(map(json.loads, FILE.read_text().splitlines())) if FILE.exists() else {}


def write(records: dict[str, dict[str, Any]]) -> None:
    lines = (json.dumps(item, separators=(",", ":")) + "\n" for item in sorted(records.items()))
    FILE.write_text("".join(lines))


def names(records: dict[str, Any]) -> dict[str, list[Call]]:
    """The recorded calls, by function or snippet."""
    found: dict[str, list[Call]] = {}
    for key in (key for key in records if key not in PROGRAMS):
        found.setdefault(call(key).name, []).append(call(key))
    return found


def covered(records: dict[str, Any], refused: dict[str, str]) -> list[str]:
    """Stan's functions that some call makes, and that the engine runs where it is first tried."""
    found: set[str] = set()
    for item in (call(key) for key in records if key not in PROGRAMS):
        if ("generated" if item.random else "model") not in refused.get(item.key, ""):
            source = Source(
                f"functions {{{functions(item.body)}}} model {{{named(item.body, 'c_')}}}"
            )
            found |= set(function_names(source).values()) - {f.name for f in source.functions}
    return sorted(found - {"fold"})
