"""The rows of a batch, shared among threads when their measured cost repays it."""

from __future__ import annotations

import atexit
import math
import os
import threading
from collections.abc import Callable, Iterator
from functools import cache, partial
from queue import SimpleQueue
from time import perf_counter

# Below these costs, handing over the interpreter lock and waking a thread outweigh the gain:
# two threads have lost at 3 µs a point, and won by a quarter at 4 µs. All threads queue for that
# one lock, so more of them need as many times more.
THREADED_POINT_SECONDS = 4e-6
THREADED_BATCH_SECONDS = 3e-4
# Threads take work in pieces of at most this long, so that they stop promptly.
PIECE_SECONDS = 2e-3
# Threads that wait for each other make a cheap row look dear. So a batch that seems to take this
# long begins alone, for as long as the shortest one that is shared.
RETIMED_SECONDS = 6e-3

Work = Callable[[int, int], object]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Helpers:
    """Threads that run whatever is queued.

    MCMC hands over a batch at every leapfrog step, and a `ThreadPoolExecutor`'s futures add
    about 100 µs to each.
    """

    def __init__(self, count: int) -> None:
        self.jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.threads = [
            threading.Thread(target=self._serve, name="otstan", daemon=True) for _ in range(count)
        ]
        for thread in self.threads:
            thread.start()
        # After an interrupt a helper may still be inside Stan, which must not be unloaded under it.
        atexit.register(self._stop)

    def _serve(self) -> None:
        while job := self.jobs.get():
            job()
            del job

    def _stop(self) -> None:
        for _ in self.threads:
            self.jobs.put(None)
        for thread in self.threads:
            thread.join()


@cache
def _helpers(process: int, count: int) -> _Helpers:
    """Keyed by process, because a forked child inherits no threads."""
    return _Helpers(count)


class Scheduler:
    """Runs `work(start, stop)` over rows."""

    def __init__(self, threads: int, grain: int = 1) -> None:
        self.threads = threads
        self.grain = grain
        """Calls to Stan in one row."""
        self.cost = math.nan
        """Seconds for one row."""

    def run(self, work: Work, count: int) -> None:
        start = 0
        # A first call pays for allocations, so it takes two to learn the cost.
        if math.isnan(self.cost) and count > 2:
            work(0, 1)
            self.cost, start = self._timed(work, 1, 2), 2
        if self._workers(count - start) > 1 and self.cost * (count - start) > RETIMED_SECONDS:
            first, start = start, start + int(THREADED_BATCH_SECONDS / self.cost)
            self._alone(work, first, start)
        if (workers := self._workers(count - start)) > 1:
            self._share(work, start, count, workers)
        else:
            self._alone(work, start, count)

    def _workers(self, rows: int) -> int:
        """How many threads these rows repay."""
        needed = max(THREADED_POINT_SECONDS * self.grain, THREADED_BATCH_SECONDS / max(rows, 1))
        return int(min(self.threads, rows, 2 * self.cost / needed)) if self.cost > needed else 1

    def _alone(self, work: Work, start: int, stop: int) -> None:
        if stop > start:
            cost = self._timed(work, start, stop)
            # A short timing may be mostly the call's own overhead.
            short = cost * (stop - start) < THREADED_BATCH_SECONDS
            self.cost = min(cost, self.cost) if short else cost

    @staticmethod
    def _timed(work: Work, start: int, stop: int) -> float:
        began = perf_counter()
        work(start, stop)
        return (perf_counter() - began) / (stop - start)

    def _pieces(self, start: int, count: int, workers: int) -> Iterator[tuple[int, int]]:
        """They shrink towards the end, so that the threads finish together."""
        largest = int(PIECE_SECONDS / self.cost)
        while start < count:
            stop = start + max(1, min(largest, (count - start) // (2 * workers)))
            yield start, stop
            start = stop

    def _share(self, work: Work, start: int, count: int, workers: int) -> None:
        pieces = list(self._pieces(start, count, workers))[::-1]
        errors: list[BaseException] = []

        def drain() -> None:
            while True:
                try:
                    piece = pieces.pop()
                except IndexError:
                    return
                # Waiting for the interpreter lock inflates a timing, so it may only lower the cost.
                self.cost = min(self.cost, self._timed(work, *piece))

        def assist(busy: threading.Lock) -> None:
            with busy:
                try:
                    drain()
                except BaseException as error:
                    errors.append(error)

        jobs = _helpers(os.getpid(), self.threads - 1).jobs
        locks = [threading.Lock() for _ in range(min(workers, len(pieces)) - 1)]
        try:
            for busy in locks:
                jobs.put(partial(assist, busy))
            drain()
        finally:
            pieces.clear()
        # A helper holds its lock while it has a piece. One that starts later finds none.
        for busy in locks:
            with busy:
                if errors:
                    raise errors[0]
