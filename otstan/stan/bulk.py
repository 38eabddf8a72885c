"""Constraining many draws of a small model through stanli's own interface.

Its BridgeStan interface spends about 4 µs on every call, whatever the model, and this one 0.6 µs.
Both run the same code on a draw, so the values are the same. The price is a second copy of the
model, which only one thread can use at a time.
"""

from __future__ import annotations

import ctypes
import threading
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import stanli

from otstan.stan import embedded, embedded_samplers
from otstan.stan.batch import Array, row_pointers
from otstan.stan.engines import Instance

SAVED_SECONDS = 4e-6
# Above this cost of a row, the time is the model's own, and threads gain more.
CHEAP_ROW_SECONDS = 12e-6

# Undeclared arguments are not converted, which would take as long as the work.
_write_row = stanli._lib["stanli_wa_row"]


class BulkWriter:
    def __init__(self, instance: Instance) -> None:
        self._instance, self._lock = instance, threading.Lock()

    @cached_property
    def _model(self) -> Any:
        assert self._instance.recipe is not None
        model = embedded_samplers.load(self._instance.recipe)
        width = model and stanli._lib.stanli_wa_n_columns(model._m)
        return model if width == self._instance.layout.generated_start else None

    def _pays(self, points: Array) -> bool:
        instance = self._instance
        if instance.recipe is None or instance.recipe.engine != "embedded" or not points.size:
            return False
        if instance.batch.columns(True, False).order is not None:
            return False
        if len(points) * SAVED_SECONDS < instance.load_seconds:
            return False
        return instance.without_generated.row_seconds(points) < CHEAP_ROW_SECONDS

    def constrain(self, points: Array) -> Array | None:
        """The parameters and transformed parameters of contiguous rows.

        None if the usual way is as quick, or if a row throws: only the usual way says why.
        """
        if not self._pays(points) or self._model is None:
            return None
        out = np.empty((len(points), self._instance.layout.generated_start))
        rows = [row_pointers(array.ctypes.data, array.shape[1], 0) for array in (points, out)]
        models = repeat(ctypes.c_void_p(self._model._m), len(points))

        def throws() -> bool:
            return any(map(_write_row, models, *rows))

        with self._lock:
            return None if embedded.with_stack(throws) else out
