"""The single runs of the mixture studies. Each returns a record that JSON can hold."""

import itertools
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import stanio
import torch

from benchmarks.flows import train_flow
from benchmarks.measure import timed_fit
from benchmarks.mixture_scores import WEIGHT_POINTS, score_draws, score_map, squared_w2
from benchmarks.mixture_targets import PROGRAM, TARGETS
from benchmarks.samplers import Problem, embedded_nuts
from otstan.stan import Program

UNORDERED = Program(
    "unordered_mixture",
    """data { int N; vector[N] y; }
    parameters { vector[3] mu; }
    model {
      mu ~ normal(0, 10);
      for (n in 1:N) {
        target += log_sum_exp({normal_lpdf(y[n] | mu[1], 1), normal_lpdf(y[n] | mu[2], 1),
                               normal_lpdf(y[n] | mu[3], 1)});
      }
    }""",
)
UNORDERED_MEANS, UNORDERED_ROWS = (-4.0, 0.0, 4.0), 90


def _map_draws(fit, seed: int):
    """Functions from a count to the map's draws, without and with their log densities."""
    generator = torch.Generator().manual_seed(seed)

    def reference(count: int) -> torch.Tensor:
        return torch.randn(count, fit.map.dim, generator=generator, dtype=torch.float64)

    return (
        lambda count: fit.map.forward(reference(count)).numpy(force=True),
        lambda count: [part.numpy(force=True) for part in fit.map.push(reference(count))],
    )


def run_otstan(name: str, seed: int, threads: int, points: int, repeats: int) -> dict:
    target = TARGETS[name]
    fit, record = timed_fit(PROGRAM, target.data, seed=seed, threads=threads)
    torch.set_num_threads(1)
    # The fit drew from the seed itself, so the map is scored on another stream.
    own = score_map(target, *_map_draws(fit, seed + 2**32), points, repeats, seed)
    corrected = score_draws(target, fit.stan_variable("x"))
    corrected["right"] &= record["verdict"] != "unreliable"
    return record | own | {"corrected": corrected, "log_evidence": fit.log_evidence.value}


def run_flow(kind: str, name: str, seed: int, evaluations: int, points: int, repeats: int) -> dict:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    began = perf_counter()
    push = train_flow(kind, TARGETS[name], evaluations)
    record = {"evaluations": evaluations, "seconds": perf_counter() - began}
    return record | score_map(
        TARGETS[name],
        lambda count: push(count)[0].numpy(),
        lambda count: [part.numpy() for part in push(count)],
        points,
        repeats,
        seed,
    )


def run_nuts(name: str, seed: int, threads: int) -> dict:
    import arviz

    target, data = TARGETS[name], Path(tempfile.mkdtemp()) / "data.json"
    stanio.write_stan_json(str(data), target.data)
    run = embedded_nuts(Problem(PROGRAM, data), seed, threads)
    rhat = max(float(arviz.rhat(column)) for column in np.moveaxis(run.draws, 2, 0))
    record = {"evaluations": run.evaluations, "seconds": run.seconds, "rhat": rhat}
    return record | score_draws(target, run.draws.reshape(-1, target.dim))


def run_floor(name: str, points: int, repeats: int) -> dict:
    target, rng = TARGETS[name], np.random.default_rng(0)
    return {"w2": squared_w2(target, lambda count: target.sample(count, rng), points, repeats, 0)}


def run_elbow(name: str, threads: int) -> dict:
    fit, _ = timed_fit(PROGRAM, TARGETS[name].data, seed=1, threads=threads)
    curve = fit.elbow(components=TARGETS[name].modes + 2, seed=1)
    return {"objective": curve["objective"].tolist()}


def run_switching(seed: int, threads: int) -> dict:
    """The six orders of three exchangeable means each hold exactly a sixth of the posterior."""
    y = np.random.default_rng(0).normal(np.resize(UNORDERED_MEANS, UNORDERED_ROWS), 1)
    fit, record = timed_fit(UNORDERED, {"N": len(y), "y": y}, seed=seed, threads=threads)

    def error(draws: np.ndarray) -> float:
        orders = draws.argsort(1)
        shares = [(orders == order).all(1).mean() for order in itertools.permutations(range(3))]
        return float(np.abs(np.array(shares) - 1 / 6).max())

    return record | {
        "modes": len(fit.modes()),
        "reported_error": float((fit.modes()["weight__"] - 1 / 6).abs().max()),
        "map_error": error(_map_draws(fit, seed + 2**32)[0](WEIGHT_POINTS)),
        "draws_error": error(fit.stan_variable("mu")),
    }


def run_search_cost(program: Path, data: Path | None, threads: int) -> dict:
    """The search lies wholly in the start, so later stages would only add noise to the gap."""
    wide, none = (
        timed_fit(program, data, seed=1, threads=threads, search=search)[1] for search in (None, 0)
    )
    added = wide["stages"]["start"] - none["stages"]["start"]
    return {"without": none["evaluations"], "added": added}
