"""How fast a fitted map draws beside torch.randn, and what a second thread gains."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from time import perf_counter

import torch

import otstan
from benchmarks.harness import STAN_MODELS, Store, flags, median, table
from benchmarks.simulated import simulate
from otstan.job import one_thread
from otstan.stan import StanDensity, open_model

# Rubin (1981).
EIGHT_SCHOOLS = {
    "J": 8,
    "y": [28, 8, -3, 7, -1, 1, 18, 12],
    "sigma": [15, 10, 16, 11, 9, 11, 10, 18],
}
COSTLY_MODEL, COSTLY_PARAMETERS, BATCH = "item_response", 1000, 256
# Two processes take rows from one batch this many at a time, as the threads do.
PIECE = 4


def seconds_in_turn(calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Each call's median time after one untimed run. They take turns, and so share any noise."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, record in zip(calls, times, strict=True):
            began = perf_counter()
            call()
            record.append(perf_counter() - began)
    return [median(record[1:]) for record in times]


def draw_rates(arguments: argparse.Namespace) -> dict:
    program, count = STAN_MODELS / "eight_schools.stan", arguments.draws
    fit = otstan.fit(program, EIGHT_SCHOOLS, family="convex", seed=1, progress=False, device="cpu")

    def normal() -> torch.Tensor:
        return torch.randn(count, fit.map.dim, dtype=torch.float64)

    calls = {
        "`torch.randn` in float64": normal,
        "The map, from fresh normals to unconstrained draws": lambda: fit.map.forward(normal()),
        "`fit.sample(correct=False)`, constrained": lambda: fit.sample(
            count, seed=1, correct=False, progress=False
        ),
    }
    # Only the rate matters here, not the verdict on uncorrected draws.
    with one_thread(), warnings.catch_warnings(action="ignore", category=otstan.OtstanWarning):
        seconds = seconds_in_turn(list(calls.values()), arguments.repeats)
    return {label: count / time for label, time in zip(calls, seconds, strict=True)}


@cache
def costly(threads: int) -> tuple[StanDensity, torch.Tensor]:
    data = simulate(COSTLY_MODEL, COSTLY_PARAMETERS, 1)
    generator = torch.Generator().manual_seed(1)
    points = 0.5 * torch.randn(BATCH, COSTLY_PARAMETERS, generator=generator, dtype=torch.float64)
    return open_model(STAN_MODELS / f"{COSTLY_MODEL}.stan", data, threads=threads), points


def _share_counter(counter) -> None:
    global _taken
    _taken = counter
    torch.set_num_threads(1)


def _drain() -> None:
    density, points = costly(1)
    while True:
        with _taken.get_lock():
            first, _taken.value = _taken.value, _taken.value + PIECE
        if first >= BATCH:
            return
        density.evaluate(points[first : first + PIECE], gradient=True)


def thread_rates(arguments: argparse.Namespace) -> dict:
    """Processes share neither a lock nor a model, so they show what the second core is worth."""
    context = multiprocessing.get_context("spawn")
    counter = context.Value("i", 0)

    def on_threads(threads: int) -> object:
        density, points = costly(threads)
        return density.with_gradient(points)

    with one_thread(), ProcessPoolExecutor(1, context, _share_counter, (counter,)) as pool:
        _share_counter(counter)

        def on_processes() -> None:
            counter.value = 0
            other = pool.submit(_drain)
            _drain()
            other.result()

        calls = {
            "One thread": lambda: on_threads(1),
            "Two threads": lambda: on_threads(2),
            "Two processes": on_processes,
        }
        seconds = seconds_in_turn(list(calls.values()), arguments.repeats)
    return {label: BATCH / time for label, time in zip(calls, seconds, strict=True)}


def rate_table(title: str, header: list[str], rates: dict | None) -> str:
    first = next(iter(rates.values())) if rates else None
    rows = [[label, rate, rate / first] for label, rate in (rates or {}).items()]
    return table(title, [*header, "Ratio"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__, timeout=None)
    parser.add_argument("--draws", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args(argv)
    store = Store("throughput", arguments)
    store.forget(["draws", "threads"], ours=True)
    store.publish(
        rate_table(
            "The convex map of eight_schools, on one thread",
            ["Source", "Draws a second"],
            store.ensure("draws", lambda: draw_rates(arguments)),
        ),
        rate_table(
            f"Gradients of {COSTLY_MODEL} at {COSTLY_PARAMETERS:,} parameters",
            ["Workers", "Evaluations a second"],
            store.ensure("threads", lambda: thread_rates(arguments)),
        ),
    )


if __name__ == "__main__":
    main()
