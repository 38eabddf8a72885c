"""Logistic models with crossed random intercepts, beside the embedded NUTS."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import expit

from benchmarks.harness import Store, flags, isolated, median, ratio, succeeded, table
from benchmarks.measure import cost, timed_fit
from benchmarks.samplers import Problem, embedded_nuts, smallest_bulk_ess

LEVELS = ((15, 6), (60, 6), (50, 6, 4), (200, 8, 5), (30, 12, 8, 6), (51, 16, 5, 4, 4))
ROWS, GOAL = 1500, 4000


def problem(levels: tuple[int, ...]) -> Problem:
    """Non-centred, with the priors that brms gives the intercept and the scales."""
    rng, factors = np.random.default_rng(levels), range(1, len(levels) + 1)
    x, labels = rng.normal(size=(ROWS, 3)), [rng.integers(size, size=ROWS) for size in levels]
    effects = [rng.normal(0, rng.uniform(0.05, 0.6), size) for size in levels]
    eta = x @ rng.normal(0, 0.4, 3) + sum(map(np.take, effects, labels))
    data = {"N": ROWS, "J": levels, "X": x, "g": np.add(labels, 1)}
    data["y"] = rng.binomial(1, expit(eta))
    text = f"""data {{ int N; array[{len(levels)}] int J; array[{len(levels)}, N] int g;
                       matrix[N, 3] X; array[N] int y; }}
    parameters {{ real a; vector[3] b; vector<lower=0>[{len(levels)}] s;
                  {" ".join(f"vector[J[{k}]] z{k};" for k in factors)} }}
    model {{
      a ~ student_t(3, 0, 2.5);
      b ~ normal(0, 5);
      s ~ student_t(3, 0, 2.5);
      {" ".join(f"z{k} ~ std_normal();" for k in factors)}
      y ~ bernoulli_logit(a + X * b {" ".join(f"+ s[{k}] * z{k}[g[{k}]]" for k in factors)});
    }}"""
    folder = Path(tempfile.mkdtemp())
    (folder / "model.stan").write_text(text)
    (folder / "data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    return Problem(folder / "model.stan", folder / "data.json")


def _moments(draws: np.ndarray) -> dict:
    return {"right": True, "mean": draws.mean(0).tolist(), "sd": draws.std(0).tolist()}


def ours(levels: tuple[int, ...], seed: int) -> dict:
    model = problem(levels)
    fit, record = timed_fit(model.program, model.data, seed=seed, threads=1)
    draws = fit.draws_pd().drop(columns=["chain__", "iter__", "draw__", "lp__"], errors="ignore")
    return record | _moments(draws.to_numpy()) | {"right": record["verdict"] != "unreliable"}


def theirs(levels: tuple[int, ...]) -> dict:
    run = embedded_nuts(problem(levels), 1, 1)
    record = {key: value for key, value in vars(run).items() if key not in ("names", "draws")}
    return record | {"ess": smallest_bulk_ess(run.draws)} | _moments(np.concatenate(run.draws))


def row(levels: tuple[int, ...], runs: list[dict], peer: dict) -> list:
    own = {m: median(cost(run, m, GOAL) for run in runs) for m in ("evaluations", "seconds")}
    gaps = [abs(np.subtract(run["mean"], peer["mean"]) / peer["sd"]).max() for run in runs]
    trusted = f"{sum(run['right'] for run in runs)} of {len(runs)}"
    methods = ", ".join(sorted({run["method"] for run in runs}))
    gains = [ratio(cost(peer, m, GOAL), own[m]) for m in own]
    return [", ".join(map(str, levels)), trusted, methods, *own.values(), *gains, max(gaps)]


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args(argv)
    store, rows = Store("crossed", arguments), []
    for levels in LEVELS:
        name, runs = "x".join(map(str, levels)), []
        for seed in range(1, arguments.seeds + 1):
            store.forget([key := f"{name}-seed{seed}"], ours=True)
            run = partial(isolated, ours, levels, seed, timeout=arguments.timeout)
            runs.append(store.ensure(key, run))
        store.forget([key := f"{name}-nuts"], ours=False)
        peer = store.ensure(key, partial(isolated, theirs, levels, timeout=arguments.timeout))
        if succeeded(runs) and succeeded([peer]):
            rows.append(row(levels, succeeded(runs), peer))
    header = ["Levels", "Trusted", "Method", "Evaluations", "Seconds"]
    header += ["NUTS: evaluations", "NUTS: time", "Largest gap between the means, in sd"]
    store.publish(table("otstan's cost, and the embedded NUTS's divided by it", header, rows))


if __name__ == "__main__":
    main()
