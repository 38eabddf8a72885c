"""Many points through BridgeStan's C interface, straight into preallocated arrays.

The Python wrapper costs about 9 µs a call, which is more than most models do.
"""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import bridgestan
import numpy as np

from otstan.stan import faults
from otstan.stan.collapse import Collapsed
from otstan.stan.columns import Columns, restored
from otstan.stan.embedded import Built
from otstan.stan.rows import MESSAGE, Array, Rows, pointer
from otstan.stan.threads import Scheduler

# torch is imported on first use, so that a program and its data are checked without it.
if TYPE_CHECKING:
    from torch import Tensor

# Each run of this many draws has its own generator, whatever thread it lands on.
DRAWS_PER_GENERATOR = 256
TIMED_ROWS = 32

_ADDRESS, _FLAG = ctypes.c_void_p, ctypes.c_bool
_DOUBLE = ctypes.sizeof(ctypes.c_double)


class Batch:
    """A model's functions over rows, whose columns are in Stan's own order."""

    def __init__(
        self, model: bridgestan.StanModel, threads: int, built: Built | None = None
    ) -> None:
        self.model, self.built = model, built
        self.dim = model.param_unc_num()
        self._rows: dict[tuple[bool, bool], Rows] = {}
        self._constrain = self._bind("bs_param_constrain", _FLAG, _FLAG, *[_ADDRESS] * 3)
        self._unconstrain = self._bind("bs_param_unconstrain", _ADDRESS, _ADDRESS)
        self._schedulers = {job: Scheduler(threads) for job in ("value", "gradient", "constrain")}
        self._schedulers["generate"] = Scheduler(threads, DRAWS_PER_GENERATOR)
        self._columns: dict[tuple[bool, bool], Columns] = {}

    def columns(self, transformed: bool, generated: bool) -> Columns:
        if (transformed, generated) not in self._columns:
            names = self.model.param_names(include_tp=transformed, include_gq=generated)
            self._columns[transformed, generated] = restored([name for name in names if name])
        return self._columns[transformed, generated]

    def _bind(self, name: str, *arguments: Any) -> Any:
        signature = ctypes.CFUNCTYPE(ctypes.c_int, _ADDRESS, *arguments, _ADDRESS)
        return signature((name, self.model.stanlib))

    def evaluate(
        self,
        points: Tensor,
        gradient: bool,
        propto: bool,
        meanwhile: Callable[[], None] | None = None,
        quicker: Collapsed | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """Log densities, NaN where Stan throws, and gradients, on the device of `points`.

        They come from the `quicker` form of this model, if there is one.
        """
        import torch

        count, dim, pinned = points.shape[0], self.dim, points.is_cuda
        host = (_to_host(points) if pinned else points).numpy(force=not points.is_cpu)
        if meanwhile:
            meanwhile()
        # Values and gradients share one buffer, so that they cross to a device together.
        size = count * (dim + 1) if gradient else count
        if pinned:
            staged = torch.empty(size, dtype=torch.float64, device="cpu", pin_memory=True)
        results = staged.numpy() if pinned else np.empty(size)
        targets = [results[:count, None]]
        targets += [results[count:].reshape(count, dim)] if gradient else []
        if not (quicker and quicker.evaluate(host, targets)):
            work = partial(self._density(gradient, propto).run, host, targets, failed=self._failed)
            self._schedulers["gradient" if gradient else "value"].run(work, count)
        if points.is_cpu:
            slopes = torch.from_numpy(targets[1]) if gradient else None
            return torch.from_numpy(results[:count]), slopes
        moved = staged if pinned else torch.from_numpy(results)
        moved = moved.to(points.device, non_blocking=pinned)
        return moved[:count], moved[count:].view(count, dim) if gradient else None

    def _density(self, gradient: bool, propto: bool) -> Rows:
        if (gradient, propto) not in self._rows:
            function = self.model.stanlib["bs_log_density" + "_gradient" * gradient]
            widths = (self.dim, 1, self.dim) if gradient else (self.dim, 1)
            leading = pointer(self.model.model), int(propto), 1
            self._rows[gradient, propto] = Rows(function, leading, widths, MESSAGE)
        return self._rows[gradient, propto]

    def _failed(self, message: ctypes.c_char_p) -> None:
        # Zero density would be a wrong answer where the engine merely gave up.
        if faults.is_unsupported(text := self._take(message)):
            raise faults.late_refusal(text)

    def constrain(
        self, points: Array, *, transformed: bool, seed: int | None = None
    ) -> tuple[Array, dict[int, str]]:
        """Constrained rows, with generated quantities if there is a seed, and the rows that threw.

        Those rows are NaN. The first in each run of draws keeps Stan's message.
        """
        generated = seed is not None
        points = np.ascontiguousarray(points, dtype=np.float64)
        _, width, order = self.columns(transformed, generated)
        out = np.empty((len(points), width))
        failures: dict[int, str] = {}
        grain = DRAWS_PER_GENERATOR if generated else 1
        runs = -(-len(points) // grain)
        seeds = np.random.SeedSequence((seed or 0) % 2**64).generate_state(runs * generated)
        function, stopped = self._constrain, threading.Event()

        def fill(start: int, stop: int, rng: int | None) -> None:
            model, source, target = self.model.model, points.ctypes.data, out.ctypes.data
            row, span, message = self.dim * _DOUBLE, width * _DOUBLE, ctypes.c_char_p()
            error: int | None = ctypes.addressof(message)
            for i in range(start, stop):
                if function(
                    model, transformed, generated, source + i * row, target + i * span, rng, error
                ):
                    failures[i], error = self._take(message) if error else "", None
                if generated and stopped.is_set():
                    return

        def work(start: int, stop: int) -> None:
            if not generated:
                return fill(start, stop, None)
            for run in range(start, stop):
                rng = self.model.new_rng(int(seeds[run]))
                fill(run * grain, min((run + 1) * grain, len(points)), rng.ptr)

        try:
            self._schedulers["generate" if generated else "constrain"].run(work, runs)
        finally:
            stopped.set()
        out[list(failures)] = math.nan
        return out if order is None else _reordered(out, order), failures

    def row_seconds(self, points: Array) -> float:
        """The measured cost of constraining a row, without generated quantities."""
        self.constrain(points[:TIMED_ROWS], transformed=True)
        return self._schedulers["constrain"].cost

    def unconstrain(self, rows: Array) -> Array:
        """Points from rows of parameter values. A row that Stan refuses gives NaN."""
        rows = self.in_engine_order(rows)
        out = np.empty((len(rows), self.dim))
        model, source, target = self.model.model, rows.ctypes.data, out.ctypes.data
        span, row = rows.shape[1] * _DOUBLE, self.dim * _DOUBLE
        for i in range(len(rows)):
            if self._unconstrain(model, source + i * span, target + i * row, None):
                out[i] = math.nan
        return out

    def in_engine_order(self, rows: Array) -> Array:
        """Rows of parameter values, as the model itself reads them."""
        order = self.columns(False, False).order
        rows = rows if order is None else rows[:, np.argsort(order)]
        return np.ascontiguousarray(rows, dtype=np.float64)

    def _take(self, message: ctypes.c_char_p) -> str:
        text = (message.value or b"").decode(errors="replace").strip()
        if message:
            self.model._free_error(message)
        return text


def _reordered(out: Array, order: list[int]) -> Array:
    """These columns of `out`, moved to the front of its own memory, so that no copy is held."""
    result = out.reshape(-1)[: len(out) * len(order)].reshape(len(out), len(order))
    for start in range(0, len(out), DRAWS_PER_GENERATOR):
        rows = slice(start, start + DRAWS_PER_GENERATOR)
        result[rows] = out[rows][:, order]
    return result


def _to_host(points: Tensor) -> Tensor:
    import torch

    host = torch.empty(points.shape, dtype=torch.float64, device="cpu", pin_memory=True)
    host.copy_(points, non_blocking=True)
    torch.cuda.current_stream(points.device).synchronize()
    return host
