"""Simulation-based calibration: the ranks of true values among otstan's draws must be uniform."""

import argparse
import multiprocessing
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import log_expit
from scipy.stats import chisquare, norm

import otstan
from benchmarks.harness import STAN_MODELS, Store, flags, succeeded, table

# 99 draws give 100 ranks, which fill ten bins evenly. They are thinned from more, so that a
# repeated or correlated draw is rare.
RANKED_DRAWS, FITTED_DRAWS, BINS = 99, 1000, 10
FALSE_ALARM_RATE = 0.01
# The chi-squared test needs five ranks expected in each bin.
FEWEST_SETS = 5 * BINS
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
# Few rows under a wide prior give skewed posteriors, and sometimes separated data.
LOGISTIC_ROWS, LOGISTIC_PREDICTORS, PREDICTOR_SD = 50, 3, 0.2


def eight_schools(rng: np.random.Generator):
    """True values from the program's prior, data, and the log likelihood of a batch of values."""
    mu, tau = rng.normal(0, 5), abs(5 * rng.standard_cauchy())
    theta = rng.normal(mu, tau, len(SCHOOL_ERRORS))
    y = rng.normal(theta, SCHOOL_ERRORS)
    return (
        {"mu": mu, "tau": tau, "theta": theta},
        {"J": len(y), "y": y, "sigma": SCHOOL_ERRORS},
        lambda values: norm.logpdf(y, values["theta"], SCHOOL_ERRORS).sum(-1),
    )


def logistic_regression(rng: np.random.Generator):
    beta = rng.normal(0, 10, LOGISTIC_PREDICTORS)
    x = rng.normal(0, PREDICTOR_SD, (LOGISTIC_ROWS, LOGISTIC_PREDICTORS))
    y = (rng.logistic(size=len(x)) < x @ beta).astype(int)
    return (
        {"beta": beta},
        {"N": len(y), "K": len(beta), "X": x, "y": y},
        lambda values: log_expit((2 * y - 1) * (values["beta"] @ x.T)).sum(-1),
    )


MODELS = {model.__name__: model for model in (eight_schools, logistic_regression)}


def ranks(truth: dict, draws: dict, log_likelihood) -> dict[str, int]:
    found = {}
    for name, value in truth.items():
        below = np.atleast_1d((draws[name] < value).sum(0))
        for index, rank in enumerate(below, 1):
            found[f"{name}[{index}]" if np.ndim(value) else name] = int(rank)
    return found | {"log likelihood": int((log_likelihood(draws) < log_likelihood(truth)).sum())}


def replicate(model: str, seed: int) -> dict:
    truth, data, log_likelihood = MODELS[model](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", otstan.OtstanWarning)
        try:
            program = STAN_MODELS / f"{model}.stan"
            fit = otstan.fit(
                program, data, draws=FITTED_DRAWS, seed=seed, threads=1, progress=False
            )
        except otstan.OtstanError as error:
            return {"error": str(error)}
    kept = np.linspace(0, FITTED_DRAWS - 1, RANKED_DRAWS).astype(int)
    draws = {name: fit.stan_variable(name)[kept] for name in truth}
    return {"ranks": ranks(truth, draws, log_likelihood), "verdict": fit.diagnose().verdict}


def histogram(values: list[int]) -> np.ndarray:
    return np.bincount(np.array(values) * BINS // (RANKED_DRAWS + 1), minlength=BINS)


def uniformity(values: list[int]) -> float:
    """The p-value of a chi-squared test of the binned ranks."""
    return float(chisquare(histogram(values)).pvalue)


def _by_quantity(runs: list[dict]) -> dict[str, list[int]]:
    done = succeeded(runs)
    return {name: [run["ranks"][name] for run in done] for name in done[0]["ranks"]} if done else {}


def summary_row(model: str, runs: list[dict]) -> list:
    p = {name: uniformity(values) for name, values in _by_quantity(runs).items()}
    verdicts = Counter(run.get("verdict", "error") for run in runs)
    row = [model, len(runs), ", ".join(f"{count} {name}" for name, count in verdicts.items())]
    if len(succeeded(runs)) < FEWEST_SETS:
        return [*row, *[None] * 4]
    least = min(p, key=p.__getitem__)
    uniform = p[least] > FALSE_ALARM_RATE / len(p)
    return [*row, len(p), f"{p[least]:.2g} ({least})", p["log likelihood"], uniform]


def plot(results: dict[str, list[dict]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.2 * len(results)), layout="constrained")
    rows = figure.subplots(len(results), 4, squeeze=False, sharey="row")
    for panels, (model, runs) in zip(rows, results.items(), strict=True):
        quantities = list(_by_quantity(runs).items())
        panels[0].set_ylabel(model)
        for panel, (name, values) in zip(panels, quantities[:3] + quantities[-1:], strict=False):
            panel.stairs(histogram(values), np.linspace(0, RANKED_DRAWS + 1, BINS + 1), fill=True)
            panel.axhline(len(values) / BINS, color="black", linewidth=0.8)
            panel.set_xlabel(f"Rank of {name}")
    figure.savefig(path, dpi=110)


def run_all(store: Store, jobs: dict[str, tuple[str, int]], arguments: argparse.Namespace) -> None:
    store.forget(jobs, ours=True)
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(arguments.workers, mp_context=context)
    try:
        futures = {k: pool.submit(replicate, *job) for k, job in jobs.items() if not store.get(k)}
        for key, future in futures.items():
            store.ensure(key, future.result)
    finally:
        pool.shutdown(cancel_futures=True)


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__, timeout=None)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS), help="models")
    parser.add_argument("--sets", type=int, default=200, help="data sets for each model")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    arguments = parser.parse_args(argv)
    store, seeds = Store("calibration", arguments), range(1, arguments.sets + 1)
    jobs = {f"{model}-{seed}": (model, seed) for seed in seeds for model in arguments.only}
    if not arguments.report:
        run_all(store, jobs, arguments)
    results = {
        model: [run for seed in seeds if (run := store.get(f"{model}-{seed}"))]
        for model in arguments.only
    }
    header = ["Model", "Data sets", "Verdicts", "Quantities", "Smallest p", "Log likelihood's p"]
    rows = [summary_row(model, runs) for model, runs in results.items()]
    store.publish(table("Simulation-based calibration", [*header, "Uniform"], rows))
    plot(results, store.folder / "ranks.png")


if __name__ == "__main__":
    main()
