"""High dimension: agreement with long NUTS runs, time beside NUTS, and growth with size."""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import stanio
import torch

from benchmarks.harness import (
    STAN_MODELS,
    Store,
    digest,
    flags,
    isolated,
    median,
    ratio,
    succeeded,
    table,
)
from benchmarks.measure import Reference, cost, describe, timed_fit
from benchmarks.samplers import PEERS, Problem, smallest_bulk_ess
from benchmarks.simulated import SIMULATORS, simulate
from otstan.job import one_thread
from otstan.maps.continuous import TransportMap
from otstan.options import Convex
from otstan.potentials.quadratic import LowRank
from otstan.stan import open_model
from otstan.training.adam import adam_steps, path_gradient
from otstan.training.convex import unit_rates
from otstan.training.units import with_units

STUDIES = ("reference", "nuts", "agreement", "step", "memory")
DATA_SEED, REFERENCE_SEED = 1, 1000
STEP_RANK, STEP_POINTS, TIMED_STEPS = 32, 32, 15
# The step's map is narrow, so that every point has a finite density.
STEP_SCALE = 0.1


def _problem(name: str, parameters: int) -> Problem:
    data = Path(tempfile.mkdtemp()) / "data.json"
    stanio.write_stan_json(str(data), simulate(name, parameters, DATA_SEED))
    return Problem(STAN_MODELS / f"{name}.stan", data)


def run_reference(name: str, parameters: int, draws: int, threads: int) -> dict:
    run = PEERS["embedded"](_problem(name, parameters), REFERENCE_SEED, threads, draws)
    mean, sd = run.draws.mean((0, 1)).tolist(), run.draws.std((0, 1)).tolist()
    return {"names": run.names, "mean": mean, "sd": sd, "ess": smallest_bulk_ess(run.draws)}


def run_nuts(
    peer: str, name: str, size: int, reference: Reference, seed: int, threads: int
) -> dict:
    return describe(PEERS[peer](_problem(name, size), seed, threads), reference)


def run_otstan(name: str, size: int, reference: Reference | None, seed: int, threads: int) -> dict:
    problem = _problem(name, size)
    fit, record = timed_fit(problem.program, problem.data, seed=seed, threads=threads)
    if reference is not None:
        record |= reference.accuracy(fit.draws_pd()[reference.names].to_numpy())
        record["right"] &= record["verdict"] != "unreliable"
    return record


def peak_tensor_megabytes(work) -> float:
    """The most that `work` adds to torch's allocations, which resident memory is too coarse for."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return max(itertools.accumulate(changes)) / 2**20


def run_step(name: str, size: int) -> dict:
    """An Adam step of ridge units on a low-rank base, the richest map that such sizes get."""
    density = open_model(STAN_MODELS / f"{name}.stan", simulate(name, size, DATA_SEED), threads=1)
    generator, zeros = torch.Generator().manual_seed(1), torch.zeros(size, dtype=torch.float64)
    basis = torch.linalg.qr(torch.randn(size, STEP_RANK, generator=generator).double()).Q
    base = LowRank(zeros, zeros, zeros[:STEP_RANK], basis)
    transport = TransportMap(zeros, zeros + STEP_SCALE, with_units(base, Convex(), generator))

    def gradient(current: TransportMap):
        return path_gradient(current, density, current.reference(STEP_POINTS, generator))

    steps = adam_steps(transport, gradient, unit_rates(transport.potential), TIMED_STEPS + 1)
    seconds = []
    with one_thread(), torch.no_grad():
        for _ in range(TIMED_STEPS):
            began = perf_counter()
            next(steps)
            seconds.append(perf_counter() - began)
        megabytes = peak_tensor_megabytes(lambda: next(steps))
    return {"milliseconds": 1e3 * median(seconds), "tensor_megabytes": megabytes}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = flags(__doc__, timeout=3600)
    add = parser.add_argument
    add("--only", nargs="+", choices=SIMULATORS, default=list(SIMULATORS), help="models")
    add("--studies", nargs="+", choices=STUDIES, default=STUDIES, help="the studies to run")
    add("--parameters", type=int, default=1000, help="the size compared with NUTS")
    add("--sizes", type=int, nargs="+", default=[500, 1000, 2000, 5000], help="sizes of a step")
    add("--reference-draws", type=int, default=2500, help="draws in each of four long chains")
    add("--nuts", choices=("embedded", "cmdstan"), default="embedded", help="the NUTS to time")
    add("--seeds", type=int, default=1)
    return parser.parse_args(argv)


def stored(store: Store, study: str, name: str, key: str, *job) -> dict | None:
    """A run of a chosen study, or what is stored of another."""
    arguments = store.arguments
    inputs = (
        (STAN_MODELS / f"{name}.stan").read_bytes(),
        simulate(name, 100, DATA_SEED)["y"].tolist(),
    )
    key = f"{name}-{digest(*inputs)}-{study}-{key}"
    if study not in arguments.studies:
        return store.get(key)
    store.forget([key], ours=study not in ("reference", "nuts"))
    cold = study in ("agreement", "memory")
    return store.ensure(key, partial(isolated, *job, timeout=arguments.timeout, cold=cold))


def _error(runs: list) -> str | None:
    return next((run["error"][:60] for run in runs if run and "error" in run), None)


def agreement_rows(store: Store, name: str) -> tuple[list, list]:
    arguments = store.arguments
    size, draws, threads = arguments.parameters, arguments.reference_draws, arguments.threads
    long = stored(
        store, "reference", name, f"{size}-{draws}", run_reference, name, size, draws, threads
    )
    if not succeeded([long]):
        return [], []
    reference = Reference(long["names"], np.array(long["mean"]), np.array(long["sd"]))
    if arguments.nuts == "cmdstan" and "nuts" in arguments.studies and not arguments.report:
        from otstan.stan import Program, cmdstan_model

        cmdstan_model(Program.read(STAN_MODELS / f"{name}.stan"))
    ours, theirs = [], []
    for seed in range(1, arguments.seeds + 1):
        key, inputs = (
            f"{size}-{draws}-seed{seed}-threads{threads}",
            (name, size, reference, seed, threads),
        )
        ours.append(stored(store, "agreement", name, key, run_otstan, *inputs))
        peer = arguments.nuts
        theirs.append(stored(store, "nuts", name, f"{peer}-{key}", run_nuts, peer, *inputs))

    rows = []
    for label, runs in (("otstan", ours), ("NUTS", theirs)):
        if done := succeeded(runs):
            right = f"{sum(run['right'] for run in done)} of {len(runs)}"
            errors = [max(run[key] for run in done) for key in ("mean_error", "sd_error")]
            costs = [median(run[key] for run in done) for key in ("ess", "evaluations", "seconds")]
            rows.append([name, label, right, *errors, done[0].get("method"), *costs])
        elif error := _error(runs):
            rows.append([name, label, error, *[None] * 6])
    right = [run for run in succeeded(ours) if run["right"]]
    seconds, ess = (median(run[key] for run in right) for key in ("seconds", "ess"))
    default = median(run["seconds"] for run in succeeded(theirs))
    # NUTS's time stands even where its short run misses the tolerance through noise.
    equal = ess and median(cost(run | {"right": True}, "seconds", ess) for run in succeeded(theirs))
    return rows, [[name, long["ess"], ratio(seconds, default), ratio(seconds, equal)]]


def step_row(store: Store, name: str) -> list:
    sizes = sorted(store.arguments.sizes)
    runs = [stored(store, "step", name, str(size), run_step, name, size) or {} for size in sizes]
    row: list = [name]
    for key in ("milliseconds", "tensor_megabytes"):
        row += [*(run.get(key) for run in runs), ratio(runs[-1].get(key), runs[0].get(key))]
    return row


def memory_row(store: Store, name: str) -> list:
    size, threads = max(store.arguments.sizes), store.arguments.threads
    run = stored(store, "memory", name, str(size), run_otstan, name, size, None, 1, threads) or {}
    keys = ("method", "ess", "evaluations", "seconds", "process_megabytes")
    return [name, _error([run]) or run.get("verdict"), *map(run.get, keys)]


def main(argv: list[str] | None = None) -> None:
    arguments = parse(argv)
    store, names, sizes = Store("scaling", arguments), arguments.only, sorted(arguments.sizes)
    steps = [step_row(store, name) for name in names]
    runs, ratios = zip(*(agreement_rows(store, name) for name in names), strict=True)
    accuracy = ["Right", "Worst mean error", "Worst sd error"]
    growth = [[*(f"{unit} at {size:,}" for size in sizes), "Growth"] for unit in ("ms", "MB")]
    costs = ["Method", "ESS", "Evaluations", "Seconds"]
    store.publish(
        table(
            f"Against a long NUTS run, at {arguments.parameters:,} parameters",
            ["Model", "Sampler", *accuracy, *costs],
            itertools.chain(*runs),
        ),
        table(
            "otstan's time divided by NUTS's",
            ["Model", "The long run's ESS", "Default runs", "At equal ESS"],
            itertools.chain(*ratios),
        ),
        table("One training step", ["Model", *growth[0], *growth[1]], steps),
        table(
            f"A whole fit at {sizes[-1]:,} parameters",
            ["Model", "Verdict", *costs, "Peak MB"],
            [memory_row(store, name) for name in names],
        ),
    )


if __name__ == "__main__":
    main()
