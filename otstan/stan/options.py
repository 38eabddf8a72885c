"""Options of a NUTS run, by cmdstanpy's names."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from otstan.errors import ArgumentError

_Rule = tuple[str, Callable[[Any], bool]]


def _integer(least: int, most: int = 2**31 - 1) -> _Rule:
    return (
        f"an integer from {least} to {most}",
        lambda x: isinstance(x, Integral) and not isinstance(x, bool) and least <= int(x) <= most,
    )


def _between(words: str, high: float) -> _Rule:
    return words, lambda x: isinstance(x, Real) and not isinstance(x, bool) and 0 < float(x) < high


_FLAG: _Rule = ("True or False", lambda x: isinstance(x, bool))
_METRICS = ("unit_e", "diag_e", "dense_e")
_RULES: dict[str, _Rule] = {
    "chains": _integer(1),
    "parallel_chains": _integer(1),
    "seed": _integer(0, 2**32 - 1),
    "iter_warmup": _integer(0),
    "iter_sampling": _integer(1),
    "thin": _integer(1),
    # Stan counts the 2^depth leapfrog steps in a 32-bit integer.
    "max_treedepth": _integer(1, 30),
    "adapt_delta": _between("between 0 and 1", 1),
    "adapt_engaged": _FLAG,
    "step_size": _between("a positive number", math.inf),
    "metric": (f"one of {', '.join(_METRICS)}", lambda x: isinstance(x, str) and x in _METRICS),
    "timeout": _between("a positive number of seconds", math.inf),
    # These only govern console output, of which there is none. Existing scripts pass them.
    "show_progress": _FLAG,
    "show_console": _FLAG,
    "refresh": _integer(0),
}


def check_nuts_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Refuse unknown names and bad values. None as a value means the default, and is dropped."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ArgumentError(f"nuts must be a mapping of options, not a {type(options).__name__}.")
    for name, value in options.items():
        if name not in _RULES:
            close = difflib.get_close_matches(str(name), _RULES, n=1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            raise ArgumentError(
                f"'{name}' is not a NUTS option here.{hint} The options are: {', '.join(_RULES)}."
            )
        expected, holds = _RULES[name]
        if value is not None and not holds(value):
            raise ArgumentError(f"The NUTS option '{name}' must be {expected}, not {value!r}.")
    return {name: value for name, value in options.items() if value is not None}
