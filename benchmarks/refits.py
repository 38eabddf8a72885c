"""A refit with 2% more data beside a cold fit of the same data."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import expit

import otstan
from benchmarks import hierarchies
from benchmarks.harness import STAN_MODELS, Store, flags, isolated, median, succeeded, table
from benchmarks.measure import timed_fit
from benchmarks.simulated import simulate

EARLIER_SHARE = 1 / 1.02
DATA_SEED = 1


def _fewer(data: dict, count: str, rows: str | None = None, by: str | None = None) -> dict:
    """Without the last 2% of `count`, and without the `rows` that `by` puts among those."""
    kept = round(EARLIER_SHARE * data[count])
    chosen = data[by] <= kept if by else np.arange(data[count]) < kept
    fewer = {name: value[chosen] if np.ndim(value) else value for name, value in data.items()}
    return fewer | {count: kept} | ({rows: int(chosen.sum())} if rows else {})


def _regression(rows: int, predictors: int) -> dict:
    rng = np.random.default_rng(DATA_SEED)
    x = rng.normal(size=(rows, predictors))
    y = rng.random(rows) < expit(x @ rng.normal(size=predictors))
    return {"N": rows, "K": predictors, "X": x, "y": y.astype(int)}


def _written(text: str) -> Path:
    path = Path(tempfile.mkdtemp()) / "model.stan"
    path.write_text(text)
    return path


CASES = {
    "Logistic regression, 8 predictors": lambda: (
        STAN_MODELS / "logistic_regression.stan",
        _regression(102, 8),
        ("N",),
    ),
    "Normal hierarchy, 2 new groups": lambda: (
        _written(hierarchies.CENTRED),
        hierarchies.NormalHierarchy(102, 0.5, DATA_SEED).data,
        ("J",),
    ),
    "Logistic hierarchy, 6 new groups": lambda: (
        _written(hierarchies.LOGISTIC),
        hierarchies.logistic_data(306, DATA_SEED),
        ("J",),
    ),
    "Varying slopes, 2 new groups": lambda: (
        STAN_MODELS / "hierarchical_regression.stan",
        simulate("hierarchical_regression", 212, DATA_SEED),
        ("J", "N", "group"),
    ),
}


def measure(case: str, seed: int, threads: int) -> dict:
    program, data, cut = CASES[case]()
    earlier = otstan.fit(program, _fewer(data, *cut), seed=seed, threads=threads, progress=False)
    fit = partial(timed_fit, program, data, seed=1000 + seed, threads=threads)
    (cold, first), (warm, second) = fit(), fit(warm_start=earlier)
    a, b = cold.summary(), warm.summary()
    gap = float((abs(a["mean"] - b["mean"]) / np.hypot(a.mcse, b.mcse)).max())
    return {"cold": first, "warm": second, "gap": gap}


def row(case: str, runs: list[dict]) -> list:
    figures = []
    for key in ("evaluations", "seconds"):
        figures.append(median(run["cold"][key] for run in runs))
        figures.append(median(run["warm"][key] / run["cold"][key] for run in runs))
    unchecked = ("start", "training", "warm start")
    fitting = [
        [sum(run[side]["stages"].get(stage, 0) for stage in unchecked) for side in ("warm", "cold")]
        for run in runs
    ]
    trusted = sum(run["warm"]["verdict"] != "unreliable" for run in runs)
    gap = max((run["gap"] for run in runs), default=None)
    return [case, *figures, median(a / b for a, b in fitting), f"{trusted} of {len(runs)}", gap]


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args(argv)
    store, rows = Store("refits", arguments), []
    for number, case in enumerate(CASES):
        runs = []
        for seed in range(1, arguments.seeds + 1):
            key = f"case{number}-seed{seed}-threads{arguments.threads}"
            store.forget([key], ours=True)
            inputs = case, seed, arguments.threads
            run = partial(isolated, measure, *inputs, timeout=arguments.timeout)
            runs.append(store.ensure(key, run))
        rows.append(row(case, succeeded(runs)))
    header = ["Model", "Cold evaluations", "Refit's share", "Cold seconds", "Refit's share"]
    header += ["Share of the search and training", "Trusted", "Largest z between the means"]
    store.publish(table("A refit beside a cold fit", header, rows))


if __name__ == "__main__":
    main()
