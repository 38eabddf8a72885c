"""Constraining many draws of a small model through stanli's own interface.

Its BridgeStan interface spends about 4 µs on every call, whatever the model, and this one 0.2 µs.
Both run the same code on a draw, so the values are the same. The price is a second copy of the
model.
"""

from __future__ import annotations

from functools import cached_property

from otstan.stan import embedded, fusion
from otstan.stan.collapse import Collapsed
from otstan.stan.engines import Instance
from otstan.stan.native import Native
from otstan.stan.rows import Array

SAVED_SECONDS = 4e-6
# Above this cost of a row, the time is the model's own, and threads gain more.
CHEAP_ROW_SECONDS = 12e-6


class BulkWriter:
    def __init__(self, instance: Instance) -> None:
        self._instance, self._rows = instance, 0
        self._bare = instance.layout.generated_start == instance.layout.parameter_count
        """Whether there are no transformed parameters, which each build computes in its own way."""

    @cached_property
    def _model(self) -> Native | None:
        assert (built := self._instance.without_generated.built)
        try:
            return Native(embedded.native(built, **fusion.NO_ISLANDS if self._bare else {}))
        except RuntimeError:
            return None

    def _pays(self, points: Array) -> bool:
        batch = self._instance.without_generated
        assert batch.built
        self._rows += len(points)
        enough = self._rows * SAVED_SECONDS >= batch.built.seconds
        return enough and (self._bare or batch.row_seconds(points) < CHEAP_ROW_SECONDS)

    def constrain(self, points: Array, spare: Collapsed | None = None) -> Array | None:
        """The parameters and transformed parameters of some rows. `spare` is built already.

        None if the usual way is as quick, or if a row throws: only the usual way says why.
        """
        batch = self._instance.without_generated
        if batch.built is None or batch.columns(True, False).order is not None or not points.size:
            return None
        if spare and self._bare:
            model: Native | None = spare.model
        else:
            model = self._model if self._pays(points) else None
        whole = model and model.width == self._instance.layout.generated_start
        return model.constrain(points) if model and whole else None
