"""Constraining many draws of a small model through stanli's own interface.

Its BridgeStan interface spends about 4 µs on every call, whatever the model, and this one 0.2 µs.
Both run the same code on a draw, so the values are the same. The price is a second copy of the
model.
"""

from __future__ import annotations

from functools import cached_property

from otstan.stan import embedded, fusion
from otstan.stan.batch import Batch
from otstan.stan.collapse import Collapsed
from otstan.stan.effects import unrepeatable
from otstan.stan.engines import Instance
from otstan.stan.native import Native
from otstan.stan.rows import Array
from otstan.stan.syntax import GENERATED, parse

SAVED_SECONDS = 4e-6
# Above this cost of a row, the time is the model's own, and threads gain more.
CHEAP_ROW_SECONDS = 12e-6


class BulkWriter:
    def __init__(self, instance: Instance, *, generated: bool) -> None:
        layout, self._generated = instance.layout, generated
        self._instance, self._rows = instance, 0
        self._width = len(layout.headers) if generated else layout.generated_start
        self._bare = self._width == layout.parameter_count
        """Whether there are only parameters. Each build computes the rest in its own way."""

    @cached_property
    def _batch(self) -> Batch | None:
        instance = self._instance
        batch = instance.batch if self._generated else instance.without_generated
        if batch.built is None or batch.columns(True, self._generated).order is not None:
            return None
        assert instance.recipe
        source = parse(instance.recipe.text)
        # The two interfaces do not share their random numbers.
        random = self._generated and unrepeatable(source, source.blocks[GENERATED])
        return None if random else batch

    @cached_property
    def _model(self) -> Native | None:
        assert self._batch and self._batch.built
        try:
            switches = fusion.NO_ISLANDS if self._bare else {}
            return Native(embedded.native(self._batch.built, **switches))
        except RuntimeError:
            return None

    def _pays(self, batch: Batch, points: Array) -> bool:
        assert batch.built
        self._rows += len(points)
        enough = self._rows * SAVED_SECONDS >= batch.built.seconds
        return enough and (self._bare or batch.row_seconds(points) < CHEAP_ROW_SECONDS)

    def constrain(self, points: Array, spare: Collapsed | None = None) -> Array | None:
        """The outputs of some rows. `spare` is built already.

        None if the usual way is as quick, or if a row throws: only the usual way says why.
        """
        if self._batch is None or not points.size:
            return None
        if spare and self._bare:
            model: Native | None = spare.model
        else:
            model = self._model if self._pays(self._batch, points) else None
        return model.constrain(points) if model and model.width == self._width else None
