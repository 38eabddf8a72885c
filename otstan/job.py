"""One run of the pipeline: its target, options, randomness, and what it has spent."""

from __future__ import annotations

import math
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, TypeVar

import torch
from tqdm import tqdm

from otstan.errors import BudgetExhausted
from otstan.options import Options
from otstan.targets.density import Density

T = TypeVar("T")

# Work that ends sooner than this, in seconds, shows no progress bar.
PROGRESS_DELAY = 2.0
# A log gets its first line after this many seconds, and one more each time that the wait doubles.
LOG_DELAY = 10.0
PROGRESS_LINE = "{desc}, {n:,} evaluations [{elapsed}]"


@dataclass
class Job:
    density: Density
    options: Options
    generator: torch.Generator
    bar: Any = None
    cost: Counter[str] = field(default_factory=Counter)
    """Evaluations by stage."""
    history: list[tuple[int, str, float]] = field(default_factory=list)
    """Evaluations so far, the family, and the divergence on fresh points."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the report."""
    inner: bool = False
    """Whether this is a part of another job. Its map is then not the user's, nor reported on, and
    its draws are always corrected."""
    nests: bool = False
    """Whether an inner job may take a conditional map, which the outer map cannot build on."""

    @property
    def precision(self) -> float:
        """The number of draws whose Monte Carlo error a map's own bias must stay within."""
        return math.inf if self.inner else max(self.options.draws, self.options.total)

    def seed(self) -> int:
        return next_seed(self.generator)

    def log(self, family: str, divergence: float) -> None:
        self.history.append((self.density.evaluations, family, divergence))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the evaluations inside to `name`, except those of inner stages."""
        before = self.density.evaluations - self.cost.total()
        if self.bar is not None:
            self.bar.set_description_str(f"otstan: {name}", refresh=False)
        try:
            yield
        finally:
            self.cost[name] += self.density.evaluations - self.cost.total() - before


def next_seed(generator: torch.Generator) -> int:
    """A seed for Stan's own generators."""
    return int(torch.randint(2**31 - 1, (), generator=generator))


def within_budget(improvements: Iterable[T], start: T) -> T:
    """The last of a series of results that the budget allows, or `start`."""
    result = start
    with suppress(BudgetExhausted):
        for result in improvements:  # noqa: B007
            pass
    return result


def _progress() -> Any:
    """A bar where a line can be redrawn, as in a terminal or a notebook, and otherwise a log."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if notebook or getattr(sys.stderr, "isatty", bool)():
        return tqdm(desc="otstan", bar_format=PROGRESS_LINE, delay=PROGRESS_DELAY, leave=False)
    return _Log()


class _Log:
    """The part of tqdm's interface that a job uses, written as whole lines, ever more seldom."""

    def __init__(self) -> None:
        self.n, self._description = 0, "otstan"
        self._began, self._due = monotonic(), LOG_DELAY

    def set_description_str(self, description: str, refresh: bool) -> None:
        self._description = description

    def update(self, count: int) -> None:
        self.n += count
        if (seconds := monotonic() - self._began) >= self._due and sys.stderr is not None:
            self._due, elapsed = 2 * seconds, tqdm.format_interval(seconds)
            line = PROGRESS_LINE.format(desc=self._description, n=self.n, elapsed=elapsed)
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


@contextmanager
def running(density: Density, options: Options, *, progress: bool) -> Iterator[Job]:
    """A job with its budget and progress bar, both of which end with it."""
    generator = torch.Generator().manual_seed(options.seed)
    start = density.evaluations
    bar = None
    if progress:
        bar = _progress()
        density.observer = lambda: bar.update(density.evaluations - start - bar.n)
    if options.max_evaluations is not None:
        density.limit = start + options.max_evaluations
    try:
        with one_thread(), torch.inference_mode(False), torch.no_grad():
            yield Job(density, options, generator, bar, notes=density.caveats())
    finally:
        density.observer, density.limit = None, float("inf")
        if bar is not None:
            bar.close()


_lock = threading.Lock()
_callers_threads: list[int] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread, and give the caller's setting back afterwards.

    These batches are too small to gain from more, and sums then round the same way whatever
    the caller's setting. Overlapping fits all restore the value that the first one found.
    """
    with _lock:
        own = torch.get_num_threads()
        _callers_threads.append(_callers_threads[0] if _callers_threads else own)
        nested = getattr(_inside, "depth", 0)
        _inside.depth = nested + 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _inside.depth = nested
            original = _callers_threads.pop()
            if not nested:
                torch.set_num_threads(original)


_inside = threading.local()
