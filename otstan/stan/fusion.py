"""stanli's fusing of loops into vector operations, which is used only where it changes nothing.

It makes a model several times faster, and gets some ordinary loops over densities wrong. Which ones
depends on the sizes in the data, so each model is compared with a copy whose loops are not fused.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import bridgestan
import numpy as np

from otstan.stan.batch import Array
from otstan.stan.syntax import Source

_SWITCHES = ("STANLI_NO_REROLL", "STANLI_NO_PARTITION", "STANLI_NO_COLLAPSE")
# stanli reads them from the environment as it builds a model, so no two builds may overlap.
_BUILDING = threading.RLock()
# A fault of this kind shows at every point, so a few will do. Those near the origin are the least
# likely to be rejected, or to make an ODE stiff.
RADII, COMPARED_POINTS = (0.1, 0.3, 0.1, 1.0, 0.3, 1.0, 2.0, 2.0), 2
# Sums in another order differ by about 1e-16 of their largest term for each term.
RELATIVE, OF_LARGEST = 1e-9, 1e-12


@contextmanager
def building(*, fused: bool) -> Iterator[None]:
    with _BUILDING:
        added = [] if fused else [name for name in _SWITCHES if name not in os.environ]
        os.environ.update(dict.fromkeys(added, "1"))
        try:
            yield
        finally:
            for name in added:
                del os.environ[name]


def has_loops(source: Source) -> bool:
    return "for" in source.words or "while" in source.words


def agree(fused: bridgestan.StanModel, plain: bridgestan.StanModel) -> bool:
    """Whether densities, gradients and transformed parameters were seen to be the same."""
    rng, compared = np.random.default_rng(0), 0
    for radius in RADII:
        point = rng.uniform(-radius, radius, plain.param_unc_num())
        if (wanted := _results(plain, point)) is None:
            continue
        found = _results(fused, point)
        if found is None or not all(map(_same, found, wanted)):
            return False
        if (compared := compared + 1) == COMPARED_POINTS:
            break
    return compared > 0


def _results(model: bridgestan.StanModel, point: Array) -> list[Array] | None:
    try:
        value, gradient = model.log_density_gradient(point)
        outputs = model.param_constrain(point, include_tp=True)
    except RuntimeError:
        return None
    return [np.array(item) for item in (value, gradient, outputs)] if np.isfinite(value) else None


def _same(found: Array, wanted: Array) -> bool:
    largest = np.abs(wanted).max(initial=0, where=np.isfinite(wanted))
    return np.allclose(found, wanted, RELATIVE, OF_LARGEST * largest, equal_nan=True)
