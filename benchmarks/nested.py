"""otstan against two nested samplers, dynesty and nautilus, on rugged posteriors."""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import special

from benchmarks.harness import Store, digest, flags, isolated, median, succeeded, table
from benchmarks.measure import timed_fit
from benchmarks.rugged import PROBLEMS, Rugged

# The evidence is to be within this of the truth, which takes a standard error of half as much.
TOLERANCE = 0.05
# dynesty's error is sqrt(information / live points). A short run with so many measures the
# information, and is not charged.
PILOT_POINTS = 100
DRAWS = 4000


def run_otstan(problem: Rugged, seed: int, tolerance: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        fit, record = timed_fit(problem.write(Path(folder)), problem.data, seed=seed, threads=1)
    draws = fit.draws_pd()[problem.columns].to_numpy()
    evidence = fit.log_evidence
    record |= {"log_evidence": evidence.value, "reported": evidence.error}
    return record | {"worst": problem.worst(draws, min(record["ess"], len(draws)))[0]}


def run_dynesty(problem: Rugged, seed: int, tolerance: float) -> dict:
    """The static sampler, which is dynesty's best for the evidence, with its default proposals."""
    from dynesty import NestedSampler

    def run(live: int):
        rng, dim = np.random.default_rng(seed), len(problem.columns)
        sampler = NestedSampler(problem.log_likelihood, problem.from_cube, dim, live, rstate=rng)
        sampler.run_nested(dlogz=0.1, print_progress=False)
        return sampler

    live = int(run(PILOT_POINTS).results.information[-1] / (tolerance / 2) ** 2)
    began = perf_counter()
    sampler = run(max(live, PILOT_POINTS))
    seconds, results = perf_counter() - began, sampler.results
    return {
        "seconds": seconds,
        "evaluations": int(sampler.ncall),
        "log_evidence": results.logz[-1],
        "reported": results.logzerr[-1],
        "worst": _worst(problem, results.samples, results.logwt, seed),
    }


def run_nautilus(problem: Rugged, seed: int, tolerance: float) -> dict:
    """Its default live points and networks, until its error of 1 / sqrt(ESS) is small enough."""
    from nautilus import Sampler

    began, dim = perf_counter(), len(problem.columns)
    sampler = Sampler(problem.from_cube, problem.log_likelihood, dim, vectorized=True, seed=seed)
    sampler.run(n_eff=(tolerance / 2) ** -2)
    seconds, (points, log_weights, _) = perf_counter() - began, sampler.posterior()
    return {
        "seconds": seconds,
        "evaluations": int(sampler.n_like),
        "log_evidence": sampler.log_z,
        "reported": sampler.n_eff**-0.5,
        "worst": _worst(problem, points, log_weights, seed),
    }


def _worst(problem: Rugged, points: np.ndarray, log_weights: np.ndarray, seed: int) -> float:
    weights = special.softmax(log_weights)
    draws = np.random.default_rng(seed).choice(points, DRAWS, p=weights)
    return problem.worst(draws, 1 / (weights @ weights + 1 / DRAWS))[0]


SAMPLERS = {"otstan": run_otstan, "dynesty": run_dynesty, "nautilus": run_nautilus}


def measure(name: str, sampler: str, seed: int, tolerance: float) -> dict:
    from threadpoolctl import threadpool_limits

    problem = PROBLEMS[name]()
    with threadpool_limits(1):
        record = SAMPLERS[sampler](problem, seed, tolerance)
    return record | {"miss": abs(record["log_evidence"] - problem.log_evidence)}


def row(runs: list[dict], tolerance: float) -> list:
    done = succeeded(runs)
    notes = {
        f"over the cap of {run['timeout']:g} s" if "timeout" in run else run.get("error")
        for run in runs
    }
    notes |= {run.get("verdict") for run in done}
    medians = (median(run[key] for run in done) for key in ("evaluations", "seconds", "miss"))
    return [
        *medians,
        median(run["reported"] for run in done),
        f"{sum(run['miss'] <= tolerance for run in done)} of {len(runs)}",
        max((run["worst"] for run in done), default=None),
        ", ".join(sorted(note for note in notes if note)),
    ]


def main(argv: list[str]) -> int:
    parser = flags(__doc__, timeout=600)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=3, help="runs of each sampler")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE, help="of the log evidence")
    arguments = parser.parse_args(argv)
    store, tolerance, rows = Store("nested", arguments), arguments.tolerance, []
    for name in arguments.problems:
        stem = f"{name}-{digest(PROBLEMS[name]().program, tolerance)}"
        for sampler in arguments.samplers:
            keys = {seed: f"{stem}-{sampler}-{seed}" for seed in range(1, arguments.seeds + 1)}
            store.forget(keys.values(), ours=sampler == "otstan")
            runs = []
            for seed, key in keys.items():
                job = measure, name, sampler, seed, tolerance
                run = store.ensure(key, lambda job=job: isolated(*job, timeout=arguments.timeout))
                runs += [run] if run else []
                # One run over the cap stands for the other seeds.
                if run and "timeout" in run:
                    break
            rows.append([name, sampler, *row(runs, tolerance)])
    header = ["Problem", "Sampler", "Evaluations", "Seconds", "Evidence error", "Reported error"]
    header += [f"Within {tolerance:g}", "Worst fact", "Notes"]
    store.publish(
        table("Rugged posteriors: medians over seeds, on one core", header, rows),
        "otstan's evaluations mostly include a gradient. The peers' are of a NumPy likelihood, and "
        f"their settings aim at a standard error of {tolerance / 2:g}. The worst fact is the "
        "largest error of a mode's weight or a quantile's level, in standard errors.",
    )
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
