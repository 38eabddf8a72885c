"""A model whose observations are summed once, when it is loaded, and not at every point.

stanli's fast mode does that for repeated rows, for normal terms with a linear location, and for the
groups of several exponential families. Such a model runs on one thread, so it is used only where
most of the work goes. That is read from the engine's graph and never from a clock, because the two
models round differently.
"""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from otstan.stan import embedded, fusion
from otstan.stan.embedded import Built
from otstan.stan.native import Native
from otstan.stan.rows import Array

# Work is counted in the numbers that operations read and write. Each operation adds the first of
# these, and a density that takes a logarithm or an exponential of each counts them so many times.
OPERATION_WORK, DENSITY_WORK = 16, 4
# The work must fall to this share, or to the second if threads would not have helped with the rest.
LARGEST_SHARE, LARGEST_SMALL_SHARE, SMALL_WORK = 0.25, 0.6, 12_000
# A point is repeated after so many rows or batches, unless it is this far below the best so far.
WATCHED_ROWS, WATCHED_BATCHES, RELEVANT_NATS = 512, 8, 1000.0
# An error of so many nats moves no estimate that a million draws could show.
NATS = 1e-4
# With the optional islands off, these are branches and solvers. Their work is unknown, and they may
# meet a refusal that only the BridgeStan interface reports.
_OPAQUE = re.compile(r"= (ISLAND|LOOP|REGION_MAP|REDUCE_SUM|ODE|DAE|ALGEBRA_SOLVER|QUADRATURE)")
_OPERATION = re.compile(r"^s\d+\[(\d+).* = (\w+)(.*)$", re.MULTILINE)
_SIZE = re.compile(r"\bs\d+\[(\d+)")
_ELEMENTWISE_DENSITY = re.compile(r"(?!.*(GLM|GROUPED|LINEAR_GAUSSIAN)).*_LP[DM]F")
_STAGES = ("post_reroll_inplace", "collapse")


class Collapsed:
    """A collapsed model under watch: its sums can cancel where a fit is tight, and nowhere else.

    That happens in a regression on raw timestamps. So the usual model repeats a batch's best point
    now and then, and takes over for good if the two differ.
    """

    def __init__(self, model: Native, share: float, usual: fusion.Results) -> None:
        self.model, self._usual = model, usual
        self.share = share
        """Of the usual model's work."""
        self.trusted = True
        self._unwatched, self._highest = WATCHED_ROWS, -math.inf

    def evaluate(self, points: Array, targets: Sequence[Array]) -> bool:
        """As `Native.evaluate`. False if the usual model must do that instead."""
        if not (self.trusted and len(points)):
            return False
        self.model.evaluate(points, targets)
        self._unwatched += max(len(points), WATCHED_ROWS // WATCHED_BATCHES)
        if self._unwatched >= WATCHED_ROWS:
            values = np.nan_to_num(targets[0][:, 0], nan=-math.inf, neginf=-math.inf)
            value = float(values[best := values.argmax()])
            if value > self._highest - RELEVANT_NATS:
                self._unwatched, self._highest = 0, max(self._highest, value)
                wanted = self._usual(points[best].copy())
                limit = NATS + fusion.RELATIVE * abs(value)
                self.trusted = wanted is not None and abs(value - float(wanted[0])) < limit
        return self.trusted


def collapsed(built: Built) -> Collapsed | None:
    """None unless it is much quicker than `built`, and is seen to agree with it."""
    usual, dim = partial(fusion.densities, built.model), built.model.param_unc_num()
    if not (built.fused and dim):
        return None
    try:
        # An unrolled loop takes longer to print than to build, and most often nothing collapses.
        if built.loops and fusion.agree(partial(_densities, _fast(built)), usual, dim, _unchanged):
            return None
        with tempfile.TemporaryDirectory(prefix="otstan") as folder:
            stages = ",".join(f"log_prob:{stage}" for stage in _STAGES)
            model = _fast(built, STANLI_DUMP_PASSES=folder, STANLI_DUMP_STAGES=stages)
            # The files are numbered in the order of their stages.
            before, after = (work(path.read_text()) for path in sorted(Path(folder).iterdir()))
    except (OSError, RuntimeError, ValueError):
        return None
    quicker = after / before <= (LARGEST_SMALL_SHARE if after < SMALL_WORK else LARGEST_SHARE)
    if quicker and fusion.agree(partial(_densities, model), usual, dim):
        return Collapsed(model, after / before, usual)
    return None


def _fast(built: Built, **switches: str) -> Native:
    return Native(embedded.native(built, True, **fusion.NO_ISLANDS, **switches))


def _unchanged(found: list[Array], wanted: list[Array]) -> bool:
    """A long sum that was regrouped would round differently."""
    return bool(found[0] == wanted[0])


def work(graph: str) -> float:
    """Of a graph as stanli prints it."""
    if _OPAQUE.search(graph):
        return math.inf
    total = 1
    for written, name, arguments in _OPERATION.findall(graph):
        sizes = [int(written), *map(int, _SIZE.findall(arguments))]
        # An element or a slice is picked, or set, without touching the rest of its array.
        partly = name in ("INDEX", "SLICE", "SLICE_STRIDED", "GATHER") or name.endswith("INPLACE")
        weight = DENSITY_WORK if _ELEMENTWISE_DENSITY.match(name) else 1
        total += OPERATION_WORK + (2 * min(sizes) if partly else weight * sum(sizes))
    return total


def _densities(model: Native, point: Array) -> list[Array] | None:
    value, gradient = np.empty((1, 1)), np.empty((1, len(point)))
    model.evaluate(point[None], [value, gradient])
    return [value[0, 0], gradient[0]] if np.isfinite(value).all() else None
