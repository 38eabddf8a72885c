"""The options of a fit, checked once."""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch

from otstan.errors import ArgumentError
from otstan.potentials.activations import ACTIVATIONS

# Far above real use: 8 GB of draws, and ten times the largest model that has been fitted.
LARGEST_OUTPUT = 10**9
LARGEST_DIMENSION = 50_000
LARGEST_COMPONENTS = 64
LARGEST_UNITS = 4096


def whole_number(name: str, value: Any, least: int = 1, most: float = float("inf")) -> int:
    """`value` as an int, if it is one within the bounds. 1e6 counts; True does not."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most:,}"
        raise ArgumentError(f"{name} must be a whole number {bounds}, but is {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ArgumentError(f"{name} must be one of {listed}, but is {value!r}.")
    return value


def checked_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one for None."""
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0, 2**63 - 1)


def check_size(draws: int, columns: int, dim: int) -> None:
    if dim > LARGEST_DIMENSION:
        raise ArgumentError(
            f"The model has {dim:,} parameters, and the limit is {LARGEST_DIMENSION:,}."
        )
    if draws * max(columns, dim, 1) > LARGEST_OUTPUT:
        raise ArgumentError(
            f"{draws:,} draws of {max(columns, dim):,} columns pass the limit of "
            f"{LARGEST_OUTPUT:,} values. Ask for fewer, and stream more with fit.sample_chunks()."
        )


def checked_device(device: str | torch.device) -> torch.device:
    """For "auto" it is the CPU, until the size of the work is known."""
    if device == "auto":
        return torch.device("cpu")
    try:
        chosen = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=chosen).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ArgumentError(
            f"The device {str(device)!r} is not available for float64 work here ({cause}). "
            "Use device='cpu', or run `otstan doctor`."
        ) from None
    return chosen


@dataclass(frozen=True, kw_only=True)
class Convex:
    """The convex family, with any of its sizes fixed. None leaves a choice to otstan."""

    components: int | None = None
    """Local potentials under the maximum. By default, one for each mode."""
    units: int | None = None
    """Ridge units in each local potential."""
    activation: str | None = None
    """"tanh", "softsign", "sqnl" or "squareplus". By default, half tanh and half squareplus."""

    def __post_init__(self) -> None:
        for name, most in (("components", LARGEST_COMPONENTS), ("units", LARGEST_UNITS)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, most))
        if self.activation is not None:
            one_of("activation", self.activation, ACTIVATIONS)


@dataclass(frozen=True, kw_only=True)
class Options:
    draws: int = 4000
    total: int = 0
    """If the draws are one chunk of a larger sample, that sample's size."""
    seed: int = 0
    inits: tuple[Mapping[str, Any], ...] = ()
    max_evaluations: int | None = None
    nuts: Mapping[str, Any] = field(default_factory=dict)
    warm_start: Any = "auto"
    family: str | Convex = "auto"
    """"auto", "affine", "conditional" or a `Convex`."""
    geometry: str = "whitened"
    correct: bool = True
    search: int | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @property
    def convex(self) -> Convex:
        return self.family if isinstance(self.family, Convex) else Convex()


def checked_options(
    *,
    draws: Any,
    seed: Any,
    inits: Any,
    max_evaluations: Any,
    nuts: Any,
    warm_start: Any,
    family: Any,
    geometry: Any,
    correct: Any,
    search: Any,
    device: Any,
) -> Options:
    starts = [] if inits is None else [inits] if isinstance(inits, Mapping) else inits
    if not isinstance(starts, list | tuple) or not all(isinstance(s, Mapping) for s in starts):
        raise ArgumentError("inits must be a mapping from names to values, or a list of them.")
    if nuts is not None and not isinstance(nuts, Mapping):
        raise ArgumentError("nuts must be a mapping of options, by cmdstanpy's names.")
    if not isinstance(family, Convex):
        one_of("family", family, ("auto", "affine", "convex", "conditional"))
    if correct not in (True, False):
        raise ArgumentError(f"correct must be True or False, but is {correct!r}.")
    budget = None if max_evaluations is None else whole_number("max_evaluations", max_evaluations)
    return Options(
        draws=whole_number("draws", draws),
        seed=checked_seed(seed),
        inits=tuple(starts),
        max_evaluations=budget,
        nuts=dict(nuts or {}),
        warm_start=warm_start,
        family=Convex() if family == "convex" else family,
        geometry=one_of("geometry", geometry, ("whitened", "euclidean")),
        correct=bool(correct),
        search=None if search is None else whole_number("search", search, 0, 100_000),
        device=checked_device(device),
    )
