"""A model behind stanli's own interface, which can do more than its BridgeStan one.

Only one thread can use such a model at a time, and it gives no message where it fails.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import stanli

from otstan.stan import embedded
from otstan.stan.rows import Array, Rows, pointer


class Native:
    def __init__(self, model: Any) -> None:
        self._model, self._lock = model, threading.Lock()
        self.width: int = stanli._lib.stanli_wa_n_columns(model._m)
        handle, dim, density = [pointer(model._m)], model.n_unconstrained, "stanli_grad"
        self._value = Rows(stanli._lib[density], handle, (dim, 1), None)
        self._gradient = Rows(stanli._lib[density], handle, (dim, 1, dim))
        self._outputs = Rows(stanli._lib["stanli_wa_row"], handle, (dim, self.width))

    def _run(self, rows: Rows, points: Array, targets: Sequence[Array]) -> int:
        with self._lock:
            return embedded.with_stack(partial(rows.run, points, targets, 0, len(points)))

    def evaluate(self, points: Array, targets: Sequence[Array]) -> None:
        """Fill a column of log densities, NaN where Stan throws, and any array of gradients."""
        self._run(self._gradient if len(targets) > 1 else self._value, points, targets)

    def constrain(self, points: Array) -> Array | None:
        """The rows that Stan writes for these points; None if it throws for any."""
        out = np.empty((len(points), self.width))
        return None if self._run(self._outputs, points, [out]) else out
