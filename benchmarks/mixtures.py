"""The paper's mixture studies: otstan beside three flows and NUTS."""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

from benchmarks import mixture_runs
from benchmarks.flows import FLOWS
from benchmarks.harness import (
    ROOT,
    STAN_MODELS,
    Store,
    flags,
    isolated,
    median,
    ratio,
    succeeded,
    table,
)
from benchmarks.mixture_targets import PAPER_RATIOS, TARGETS
from benchmarks.peers import find_posteriors

STUDIES = ("otstan", "flows", "nuts", "elbow", "switching", "search")
# A stored flow stands while its budget is within this share of otstan's evaluations.
BUDGET_SLACK = 0.2
ELBOW_TARGET = "d5_k3"


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = flags(__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=TARGETS, default=list(TARGETS), help="targets")
    add("--studies", nargs="+", choices=STUDIES, default=STUDIES, help="the studies to run")
    add("--stages", action="store_true", help="otstan alone, with its cost by stage and no W2")
    add("--seeds", type=int, default=10)
    add("--peer-seeds", type=int, default=1)
    add("--points", type=int, default=10_000, help="draws in each sample of a W2 distance")
    add("--repeats", type=int, default=3, help="W2 distances averaged for the first seed")
    add("--posteriors", type=Path, default=ROOT.parent / "shared" / "posteriors")
    arguments = parser.parse_args(argv)
    if arguments.stages:
        arguments.studies, arguments.repeats = ["otstan"], 0
    return arguments


class Session:
    """Makes the runs of the chosen studies, and reads what is stored of the others."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.store = arguments, Store("mixtures", arguments)
        self.w2 = arguments.points, arguments.repeats

    def runs(self, study: str, jobs: dict[str, tuple]) -> list[dict | None]:
        if study not in self.arguments.studies:
            return [self.store.get(key) for key in jobs]
        self.store.forget(jobs, ours=study not in ("flows", "nuts"))
        return [self.ensure(key, job) for key, job in jobs.items()]

    def ensure(self, key: str, job: tuple) -> dict | None:
        return self.store.ensure(key, partial(isolated, *job, timeout=self.arguments.timeout))

    def _seeded(self, name: str, seed: int) -> tuple[str, tuple[int, int]]:
        """A key, and the size of the W2 study, which only the first seed has."""
        points, repeats = self.w2
        if seed == 1 and repeats:
            return f"{name}-seed1-w2-{points}x{repeats}", self.w2
        return f"{name}-seed{seed}", (points, 0)

    def otstan(self) -> dict[str, list[dict]]:
        jobs, names = {}, self.arguments.only
        for seed in range(1, self.arguments.seeds + 1):
            for name in names:
                key, w2 = self._seeded(f"{name}-otstan", seed)
                jobs[key] = mixture_runs.run_otstan, name, seed, self.arguments.threads, *w2
        found = self.runs("otstan", jobs)
        return {
            name: [run for run in found[i :: len(names)] if run] for i, name in enumerate(names)
        }

    def floor(self, name: str) -> float | None:
        if not self.arguments.repeats:
            return None
        key, _ = self._seeded(f"{name}-floor", 1)
        return _median([self.ensure(key, (mixture_runs.run_floor, name, *self.w2))], "w2")

    def flow(self, kind: str, name: str, budget: float | None) -> list[dict | None]:
        jobs = {}
        for seed in range(1, self.arguments.peer_seeds + 1) if budget else ():
            key, w2 = f"{name}-{kind}-seed{seed}", (self.arguments.points, 0)
            spent = _median([self.store.get(key)], "evaluations")
            if (
                spent
                and abs(spent / budget - 1) > BUDGET_SLACK
                and "flows" in self.arguments.studies
            ):
                self.store.forget([key], ours=True)
            jobs[key] = mixture_runs.run_flow, kind, name, seed, int(budget), *w2
        return self.runs("flows", jobs)

    def nuts(self, name: str) -> list[dict | None]:
        seeds, threads = range(1, self.arguments.peer_seeds + 1), self.arguments.threads
        jobs = {f"{name}-nuts-seed{s}": (mixture_runs.run_nuts, name, s, threads) for s in seeds}
        return self.runs("nuts", jobs)


def _median(runs: list, key: str) -> float | None:
    return median(run.get(key) for run in succeeded(runs))


def _worst(runs: list[dict], key: str, pick=max) -> float | None:
    return pick((abs(run[key]) for run in succeeded(runs)), default=None)


def _tally(runs: list[dict], holds) -> str:
    return f"{sum(map(holds, succeeded(runs)))} of {len(runs)}"


def own_tables(ours: dict[str, list[dict]], floors: dict[str, float | None]) -> list[str]:
    maps, draws = [], []
    for name, runs in ours.items():
        target = TARGETS[name]
        w2, paper = _median(runs, "w2"), PAPER_RATIOS.get((target.dim, target.modes))
        maps.append(
            [name, _tally(runs, lambda run, target=target: run["modes"] == target.modes)]
            + [_worst(runs, "weight_error"), _median(runs, "kl"), _worst(runs, "kl")]
            + [_median(runs, "ess_share"), _worst(runs, "ess_share", min)]
            + [w2, floors[name], ratio(w2, floors[name]), paper]
        )
        corrected = [run["corrected"] for run in succeeded(runs)]
        methods = Counter(f"{run['verdict']} ({run['method']})" for run in succeeded(runs))
        draws.append(
            [name, _tally(runs, lambda run: run["corrected"]["right"])]
            + [_worst(corrected, key) for key in ("mean_error", "sd_error", "weight_error")]
            + [_worst(runs, "log_evidence"), ", ".join(f"{n} {m}" for m, n in methods.items())]
        )
    about_maps = ["All modes found", "Worst weight error", "KL", "worst", "ESS share", "worst"]
    about_draws = ["Right", "Mean error", "Sd error", "Weight error", "Evidence error", "Verdicts"]
    return [
        table(
            "The map's own draws: medians and worst cases over seeds",
            ["Target", *about_maps, "W2²", "Floor", "Ratio", "Paper's ratio"],
            maps,
        ),
        table(
            "The draws that `fit` returns: worst cases over seeds", ["Target", *about_draws], draws
        ),
    ]


def stage_table(ours: dict[str, list[dict]]) -> str:
    spent = {name: [run["stages"] for run in succeeded(runs)] for name, runs in ours.items()}
    stages = list(dict.fromkeys(key for costs in spent.values() for cost in costs for key in cost))
    rows = [
        [name, *(median(cost.get(stage, 0) for cost in spent[name]) for stage in stages)]
        + [_median(runs, "evaluations"), _median(runs, "seconds")]
        for name, runs in ours.items()
    ]
    return table("Median evaluations by stage", ["Target", *stages, "All", "Seconds"], rows)


def peer_table(session: Session, ours: dict[str, list[dict]]) -> str:
    rows = []
    for name, own in ours.items():
        budget = _median(own, "evaluations")
        flows = {label: session.flow(kind, name, budget) for kind, label in FLOWS.items()}
        for label, runs in {"otstan's map": own, **flows, "NUTS": session.nuts(name)}.items():
            if any(runs):
                modes = _median(runs, "modes")
                found = "error" if modes is None else f"{modes:g} of {TARGETS[name].modes}"
                rows.append(
                    [name, label, _median(runs, "evaluations"), found]
                    + [_median(runs, key) for key in ("weight_error", "kl", "ess_share")]
                    + [_median(runs, "rhat")]
                )
    scores = ["Evaluations", "Modes", "Weight error", "KL", "ESS share", "R-hat"]
    return table("Beside flows and NUTS: medians over seeds", ["Target", "Method", *scores], rows)


def elbow_table(session: Session) -> str:
    from matplotlib.figure import Figure

    job = mixture_runs.run_elbow, ELBOW_TARGET, session.arguments.threads
    runs = succeeded(session.runs("elbow", {f"{ELBOW_TARGET}-elbow": job}))
    curve = runs[0]["objective"] if runs else []
    if curve:
        figure = Figure(figsize=(4.5, 3), layout="constrained")
        counts = range(1, len(curve) + 1)
        panel = figure.add_subplot(xlabel="Components", ylabel="Objective, in nats", xticks=counts)
        panel.plot(counts, curve, "o-")
        figure.savefig(session.store.folder / "elbow.png", dpi=110)
    title = f"The elbow curve of {ELBOW_TARGET}: the objective is minus the KL"
    return table(title, ["Components", "Objective"], enumerate(curve, 1))


def switching_table(session: Session) -> str:
    seeds, threads = range(1, session.arguments.seeds + 1), session.arguments.threads
    jobs = {f"switching-seed{s}": (mixture_runs.run_switching, s, threads) for s in seeds}
    runs = [run for run in session.runs("switching", jobs) if run]
    errors = [_worst(runs, key) for key in ("reported_error", "map_error", "draws_error")]
    row = [_tally(runs, lambda run: run["modes"] == 6), *errors, _median(runs, "evaluations")]
    header = ["Six modes found", "Reported weights", "The map's draws", "Returned draws"]
    title = "Label switching: the worst distance of a mode's weight from 1/6"
    return table(title, [*header, "Evaluations"], [row] if runs else [])


def search_table(session: Session) -> str:
    folder, threads = session.arguments.posteriors, session.arguments.threads
    found = find_posteriors(folder, STAN_MODELS, None) if folder.is_dir() else []
    jobs = {
        f"search-{p.key}": (mixture_runs.run_search_cost, p.program, p.data, threads) for p in found
    }
    rows = [
        [posterior.name, run["without"], run["added"], f"{run['added'] / run['without']:.0%}"]
        for posterior, run in zip(found, session.runs("search", jobs), strict=True)
        if succeeded([run])
    ]
    header = ["Posterior", "With search=0", "Added by the search", "Share"]
    return table("Evaluations that the search adds where there is one mode", header, rows)


def main(argv: list[str] | None = None) -> None:
    session = Session(parse(argv))
    ours = session.otstan()
    floors = {name: session.floor(name) for name in ours}
    sections = [*own_tables(ours, floors), stage_table(ours)]
    if not session.arguments.stages:
        sections.append(peer_table(session, ours))
        sections += [study(session) for study in (elbow_table, switching_table, search_table)]
    session.store.publish(*sections)


if __name__ == "__main__":
    main()
