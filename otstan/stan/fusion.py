"""stanli's fusing of loops into vector operations, which is used only where it changes nothing.

It makes a model several times faster, and gets some ordinary loops over densities wrong. Which ones
depends on the sizes in the data, so each model is compared with a copy whose loops are not fused.
"""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import bridgestan
import numpy as np

from otstan.stan.rows import Array
from otstan.stan.syntax import Source

_SWITCHES = ("STANLI_NO_REROLL", "STANLI_NO_PARTITION", "STANLI_NO_COLLAPSE")
# Islands make a long loop of scalars quicker, and take most of its building.
NO_ISLANDS = {"STANLI_NO_ISLAND": "1"}
# stanli reads them from the environment as it builds a model, so no two builds may overlap.
_BUILDING = threading.RLock()
_RECURRENCE = re.compile(r"\b(\w+) \[[^;=]*\] =[^;]* \1 \[[^];]* - ")
# A fault of this kind shows at every point, so a few will do. Those near the origin are the least
# likely to be rejected, or to make an ODE stiff.
RADII, COMPARED_POINTS = (0.1, 0.3, 0.1, 1.0, 0.3, 1.0, 2.0, 2.0), 2
# Sums in another order differ by about 1e-16 of their largest term for each term.
RELATIVE, OF_LARGEST = 1e-9, 1e-12

Results = Callable[[Array], list[Array] | None]
"""What a model gives at a point; None where it has no density."""


@contextmanager
def switched(**switches: str) -> Iterator[None]:
    """Build with these of stanli's environment variables, and then restore the user's."""
    with _BUILDING:
        earlier = {name: os.environ[name] for name in switches if name in os.environ}
        os.environ.update(switches)
        try:
            yield
        finally:
            for name in switches:
                del os.environ[name]
            os.environ.update(earlier)


def building(*, fused: bool) -> AbstractContextManager[None]:
    return switched(**dict.fromkeys(() if fused else _SWITCHES, "1"))


def has_loops(source: Source) -> bool:
    """Transformed data are computed once, and never fused."""
    data = source.blocks.get("transformed data", range(0))
    return any(word in ("for", "while") and i not in data for i, word in enumerate(source.words))


def has_recurrence(source: Source) -> bool:
    """Whether an element is computed from an earlier one, in a program with no branch.

    Such a loop cannot become vector operations. It runs up to three times faster on Stan's
    simplified expressions, which slow the others down. With no branch, a point tests them all.
    """
    straight = {"if", "while", "?"}.isdisjoint(source.words)
    return straight and bool(_RECURRENCE.search(" ".join(source.words)))


def _close(found: list[Array], wanted: list[Array]) -> bool:
    for ours, theirs in zip(found, wanted, strict=True):
        largest = np.abs(theirs).max(initial=0, where=np.isfinite(theirs))
        if not np.allclose(ours, theirs, RELATIVE, OF_LARGEST * largest, equal_nan=True):
            return False
    return True


def agree(
    changed: Results,
    plain: Results,
    dim: int,
    same: Callable[[list[Array], list[Array]], bool] = _close,
) -> bool:
    """Whether two models were seen to give the same results, and to fail at the same points."""
    rng, compared = np.random.default_rng(0), 0
    for radius in RADII:
        point = rng.uniform(-radius, radius, dim)
        wanted, found = plain(point), changed(point)
        if wanted is None and found is None:
            continue
        if wanted is None or found is None or not same(found, wanted):
            return False
        if (compared := compared + 1) == COMPARED_POINTS:
            break
    return compared > 0


def densities(model: bridgestan.StanModel, point: Array) -> list[Array] | None:
    try:
        value, gradient = model.log_density_gradient(point)
    except RuntimeError:
        return None
    return [np.array(value), np.array(gradient)] if np.isfinite(value) else None


def with_outputs(model: bridgestan.StanModel, point: Array) -> list[Array] | None:
    """`densities`, and the transformed parameters."""
    try:
        found = densities(model, point)
        return found and [*found, np.array(model.param_constrain(point, include_tp=True))]
    except RuntimeError:
        return None
