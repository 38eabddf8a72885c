"""otstan beside its peers on multilevel posteriors, and its growth with the number of groups."""

import csv
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import hierarchies, peers
from benchmarks.harness import ROOT, Store, cell, isolated, median, ratio, succeeded, table
from benchmarks.measure import Reference, cost, timed_fit
from benchmarks.peers_report import LABELS

SUITE = ROOT.parent / "shared" / "multilevel"
GOAL, GROUPS = 4000, (1000, 10_000)
LEVELS = {"q5": 0.05, "q50": 0.5, "q95": 0.95}


@dataclass(frozen=True)
class Quantiles(Reference):
    """Several scales have heavy tails, so draws are judged at three quantiles."""

    quantiles: np.ndarray
    ess: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Quantiles":
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = [[float(row[key]) for key in (*LEVELS, "ess")] for row in csv.DictReader(file)]
        *quantiles, ess = np.array(rows).T
        return cls(**vars(Reference.read(path)), quantiles=np.array(quantiles), ess=ess)

    def accuracy(self, draws: np.ndarray) -> dict:
        levels = np.array(list(LEVELS.values()))[:, None]
        shares = (draws.reshape(-1, 1, len(self.names)) <= self.quantiles).mean(0)
        allowed = 4.5 * np.sqrt(levels * (1 - levels) * (1 / self.ess + 1 / 2000)) + 0.005
        return super().accuracy(draws) | {"right": bool((abs(shares - levels) <= allowed).all())}


def any_cost(runs: list[dict], measure: str) -> float | None:
    """A peer is charged by its ESS even where it is wrong, which flatters it."""
    return median(cost(run | {"right": True}, measure, GOAL) for run in succeeded(runs))


def recorded_nutpie(folder: Path) -> dict[str, float]:
    """Evaluations at its better metric, from the counts that come with the posteriors."""
    best: dict[str, float] = {}
    if (path := folder / "nutpie.csv").exists():
        with path.open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                count = float(row["warmup"]) + float(row["sampling"]) * GOAL / float(row["ess"])
                best[row["posterior"]] = min(count, best.get(row["posterior"], count))
    return best


def comparison(results: dict, recorded: dict[str, float]) -> str:
    rivals = [p for p in list(LABELS)[1:] if any(runs[p, GOAL] for runs in results.values())]
    header = [
        "Posterior",
        "Right",
        "Method",
        "Evaluations",
        "Seconds",
        "Recorded nutpie: evaluations",
    ]
    header += [f"{LABELS[p]}: {measure}" for p in rivals for measure in ("evaluations", "time")]
    rows, ratios = [], []
    for name, runs in results.items():
        ours = runs["otstan", GOAL]
        own = {m: median(cost(run, m, GOAL) for run in ours) for m in ("evaluations", "seconds")}
        methods = ", ".join(sorted({run["method"] for run in succeeded(ours)}))
        right = f"{sum(bool(run.get('right')) for run in ours)} of {len(ours)}"
        ratios.append([ratio(recorded.get(name), own["evaluations"])])
        marks = [""]
        for peer in rivals:
            ratios[-1] += [ratio(any_cost(runs[peer, GOAL], m), own[m]) for m in own]
            marks += ["*" * any(not run["right"] for run in succeeded(runs[peer, GOAL]))] * 2
        cells = [cell(value) + mark for value, mark in zip(ratios[-1], marks, strict=True)]
        rows.append([name, right, methods, *own.values(), *cells])
    rows.append(["Median", "", "", "", "", *map(median, zip(*ratios, strict=True))])
    return table(
        "otstan's cost, and each peer's divided by it (* the peer was wrong)", header, rows
    )


def grow(groups: int, threads: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "logistic.stan"
        program.write_text(hierarchies.LOGISTIC, encoding="utf-8")
        return timed_fit(program, hierarchies.logistic_data(groups, 1), seed=1, threads=threads)[1]


def growth(store: Store, arguments) -> str:
    rows, fields = [], ("verdict", "method", "evaluations", "seconds", "process_megabytes")
    for groups in GROUPS:
        key = f"logistic-{groups}-threads{arguments.threads}"
        if not arguments.report:
            store.forget([key], ours=True)
            run = partial(isolated, grow, groups, arguments.threads, timeout=arguments.timeout)
            store.ensure(key, run)
        rows += [[groups, *map(run.get, fields)] for run in succeeded([store.get(key)])]
    header = ["Groups", "Verdict", "Method", "Evaluations", "Seconds", "Peak MB"]
    return table("A centred logistic model", header, rows)


def main(argv: list[str]) -> None:
    defaults = ["--posteriors", str(SUITE), "--goals", str(GOAL), "--attempts", "2"]
    arguments = peers.parse([*defaults, "--threads", "1", *argv])
    arguments.found = [
        replace(p, reference=Quantiles.read(arguments.posteriors / p.name / "reference.csv"))
        for p in arguments.found
    ]
    store = Store("multilevel", arguments)
    if not arguments.report:
        peers.run_all(store, arguments)
    results = {found.name: peers.gather(store, found, arguments) for found in arguments.found}
    sections = [comparison(results, recorded_nutpie(arguments.posteriors))]
    store.publish(*sections, *([] if arguments.only else [growth(store, arguments)]))


if __name__ == "__main__":
    main(sys.argv[1:])
