"""One measured run of a sampler, as a record that JSON can hold. Each runs in its own process."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from time import perf_counter

import numpy as np

import otstan
from benchmarks.memory import peak_megabytes, reset_peak

# A result is right if every mean is within this many reference sds, and every sd within this share.
MEAN_TOLERANCE, SD_TOLERANCE = 0.1, 0.1
# The next fit asks for this much more than the last one's ESS suggests, since the ESS is noisy.
DRAWS_MARGIN = 1.03
# More draws than this multiple of the goal would measure memory rather than the sampler.
MOST_DRAWS = 10
LATE_IMPORTS = ("otstan.api", "numpy.ma", "numpy.random")


@dataclass(frozen=True)
class Reference:
    names: list[str]
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Reference":
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        if not rows or not {"name", "mean", "sd"} <= set(rows[0]):
            raise ValueError(f"{path} needs the columns name, mean and sd, and at least one row.")
        mean, sd = (np.array([float(row[key]) for row in rows]) for key in ("mean", "sd"))
        return cls([row["name"] for row in rows], mean, sd)

    def columns(self, names: list[str], draws: np.ndarray) -> np.ndarray:
        """The reference's columns, from draws whose last axis goes by `names`."""
        index = {name: i for i, name in enumerate(names)}
        if missing := [name for name in self.names if name not in index]:
            raise ValueError(f"The program has no output {missing[0]}.")
        return draws[..., [index[name] for name in self.names]]

    def accuracy(self, draws: np.ndarray) -> dict:
        flat = draws.reshape(-1, len(self.names))
        errors = np.abs(flat.mean(0) - self.mean) / self.sd, np.abs(flat.std(0) / self.sd - 1)
        mean, sd = (float(np.where(np.isnan(e), np.inf, e).max()) for e in errors)
        right = mean <= MEAN_TOLERANCE and sd <= SD_TOLERANCE
        return {"mean_error": mean, "sd_error": sd, "right": right}


def timed_fit(model, data, **options) -> tuple["otstan.Fit", dict]:
    """A fit and its costs. Imports are not timed, but loading the program and data is."""
    fit_function = otstan.fit
    before, began = reset_peak(), perf_counter()
    fit = fit_function(model, data, progress=False, **options)
    seconds, diagnosis = perf_counter() - began, fit.diagnose()
    return fit, {
        "seconds": seconds,
        "evaluations": fit.evaluations,
        "stages": fit.evaluations_by_stage,
        "draws": len(fit),
        "ess": diagnosis.ess,
        "verdict": diagnosis.verdict,
        "method": diagnosis.method,
        "megabytes": peak_megabytes() - before,
        "process_megabytes": peak_megabytes(),
    }


def measure_otstan(
    program: Path, data: Path | None, reference: Reference, seed: int, threads: int, draws: int
) -> dict:
    from otstan.stan import open_model

    # As for the peers, imports and Stan's compiler are not timed. Loading the data is, again.
    for module in LATE_IMPORTS:
        import_module(module)
    open_model(program, data)
    fit, record = timed_fit(program, data, seed=seed, threads=threads, draws=draws)
    record |= reference.accuracy(fit.draws_pd(reference.names)[reference.names].to_numpy())
    return record | {"right": record["right"] and record["verdict"] != "unreliable"}


def until_effective(fit: Callable[[int], dict], goal: float, attempts: int) -> dict:
    """Repeat a whole fit with more draws until its own ESS reaches the goal.

    A wrong fit ends the search, so that repeating cannot hide one.
    """
    draws = math.ceil(goal)
    for _ in range(attempts):
        record = fit(draws)
        if "error" in record or not record["right"] or record["ess"] >= goal:
            break
        if draws >= MOST_DRAWS * goal:
            break
        draws = math.ceil(min(DRAWS_MARGIN * draws * goal / record["ess"], MOST_DRAWS * goal))
    return record


def measure_peer(
    peer: str, program: Path, data: Path | None, reference: Reference, seed: int, threads: int
) -> dict:
    from benchmarks.samplers import PEERS, Problem

    before = reset_peak()
    run = PEERS[peer](Problem(program, data), seed, threads)
    return {"megabytes": peak_megabytes() - before} | describe(run, reference)


def describe(run, reference: Reference) -> dict:
    from benchmarks.samplers import smallest_bulk_ess

    draws = reference.columns(run.names, run.draws)
    record = {key: value for key, value in vars(run).items() if key not in ("names", "draws")}
    # An approximation's draws count as independent.
    ess = draws.shape[1] if run.sampling_seconds is None else smallest_bulk_ess(draws)
    return record | {"ess": ess} | reference.accuracy(draws)


def cost(record: dict, measure: str, goal: float) -> float | None:
    """The "evaluations" or "seconds" that a run needs for `goal` effective draws.

    A chain pays its warm-up once, and its sampling in proportion. Any other run is charged in
    full, and all of it is scaled up if it fell short.
    """
    if not record.get("right") or record[measure] is None:
        return None
    share, sampling = goal / record["ess"], record.get(f"sampling_{measure}")
    if sampling is None:
        return record[measure] * max(share, 1.0)
    return record[measure] - sampling + sampling * share


def measure_build(kind: str, program: Path, data: Path | None) -> dict:
    """The time to get a model ready, and whether otstan's cache already held it."""
    from otstan.stan import Program, cmdstan_model, compiled, open_model
    from otstan.stan.cache import cache_folder

    builders = {
        "embedded": lambda: open_model(program, data),
        "cmdstan": lambda: cmdstan_model(Program.read(program)),
        "bridgestan": lambda: compiled.library(Program.read(program).text),
    }
    held, began = set((cache_folder() / kind).glob("model_*")), perf_counter()
    builders[kind]()
    seconds = perf_counter() - began
    cached = kind != "embedded" and held == set((cache_folder() / kind).glob("model_*"))
    return {"seconds": seconds, "cached": cached}
