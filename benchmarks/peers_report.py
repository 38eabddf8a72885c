"""The tables and the plot of the comparison with peers.

`results[posterior][sampler, goal]` is a list of runs, one for each seed.
"""

from pathlib import Path

from benchmarks.harness import cell, median, ratio, succeeded, table
from benchmarks.measure import cost

LABELS = {
    "otstan": "otstan",
    "cmdstan": "CmdStan NUTS",
    "embedded": "Embedded NUTS",
    "nutpie_diagonal": "nutpie, diagonal",
    "nutpie_low_rank": "nutpie, low-rank",
    "compiled_diagonal": "Compiled nutpie, diagonal",
    "compiled_low_rank": "Compiled nutpie, low-rank",
    "pathfinder": "Pathfinder",
    "advi": "ADVI",
}
# A rival is the cheapest of its settings on each posterior.
RIVALS = {
    "CmdStan NUTS": ["cmdstan"],
    "Embedded NUTS": ["embedded"],
    "nutpie, better setting": ["nutpie_diagonal", "nutpie_low_rank"],
    "Compiled nutpie, better setting": ["compiled_diagonal", "compiled_low_rank"],
}
MEASURES = {"evaluations": "Evaluations", "seconds": "Seconds"}


def typical(runs: list[dict], measure: str, goal: int) -> float | None:
    """The median cost over the seeds that were right."""
    return median(cost(run, measure, goal) for run in runs if run["timed"] or measure != "seconds")


def cheapest(runs: dict, settings: list[str], measure: str, goal: int) -> float | None:
    costs = [typical(runs[setting, goal], measure, goal) for setting in settings]
    return min((value for value in costs if value is not None), default=None)


def advantages(results: dict, settings: list[str], measure: str, goal: int) -> dict[str, float]:
    """A rival's cost over otstan's, by posterior. It is zero if any seed of otstan is wrong."""
    found = {}
    for name, runs in results.items():
        best, ours = cheapest(runs, settings, measure, goal), runs["otstan", goal]
        if best is not None and ours:
            right = all(run.get("right") for run in ours)
            found[name] = ratio(best, typical(ours, measure, goal)) if right else 0.0
    return found


def _accuracy(runs: list[dict]) -> str | None:
    done = succeeded(runs)
    if not done:
        return None if not runs else runs[0]["error"] if "timeout" in runs[0] else "error"
    mean, sd = (max(run[key] for run in done) for key in ("mean_error", "sd_error"))
    errors = f"{mean:.2f} / {sd:.0%}" if max(mean, sd) < 100 else "over 100"
    return f"{errors} ({sum(run['right'] for run in done)} of {len(runs)})"


def _cost(runs: list[dict], measure: str, goal: int, ours: bool) -> str | None:
    done, value = succeeded(runs), typical(runs, measure, goal)
    if value is None:
        return "wrong" if done and not any(run["right"] for run in done) else None
    short = ours and any(run["right"] and run["ess"] < goal for run in done)
    return cell(value) + ("†" if short else "")


def _summary(results: dict, goals: list[int]) -> str:
    rows = []
    for rival, settings in RIVALS.items():
        for goal in goals:
            row: list = []
            for measure in MEASURES:
                found = advantages(results, settings, measure, goal)
                least = min(found, key=found.__getitem__, default=None)
                worst = None if least is None else f"{cell(found[least])} ({least})"
                row += [median(found.values()), worst, len(found)]
            if row[2] or row[5]:
                rows.append([rival, goal, *row])
    header = ["Peer", "Effective draws"]
    for measure in ("Evaluations", "Time"):
        header += [f"{measure}: median", "least", "posteriors"]
    return table("The peer's cost divided by otstan's", header, rows)


def _headline(results: dict, goals: list[int]) -> str:
    """The medians of `_summary` alone."""
    columns = [(measure, goal) for measure in ("seconds", "evaluations") for goal in goals]
    rows = [
        [rival, *(median(advantages(results, own, *column).values()) for column in columns)]
        for rival, own in RIVALS.items()
    ]
    header = [f"{name}, {goal:,}" for name in ("Time", "Evaluations") for goal in goals]
    title = "How many times otstan's cost a peer pays, by the number of effective draws"
    return table(title, ["Peer", *header], [row for row in rows if any(row[1:])])


def _start_up(results: dict, imports: dict) -> str:
    rows = [
        [f"import {name}", run["seconds"], run["megabytes"]]
        for name, run in imports.items()
        if succeeded([run])
    ]
    steps = {
        "embedded": "Load a program and its data in the embedded engine",
        "cmdstan": "Compile a program with CmdStan",
        "bridgestan": "Compile a program with BridgeStan",
    }
    for kind, label in steps.items():
        if done := succeeded(runs[kind] for runs in results.values()):
            rows.append(
                [f"{label}, median of {len(done)}", median(r["seconds"] for r in done), None]
            )
    return table("Import and compile time", ["Step", "Seconds", "Peak MB"], rows)


def _present(results: dict, goal: int) -> list[str]:
    return [name for name in LABELS if any(runs[name, goal] for runs in results.values())]


def sections(results: dict, imports: dict, goals: list[int]) -> list[str]:
    samplers = _present(results, goals[0])
    header = ["Posterior", *(LABELS[sampler] for sampler in samplers)]

    def grid(title: str, entry) -> str:
        rows = [[name, *(entry(runs, s) for s in samplers)] for name, runs in results.items()]
        return table(title, header, rows)

    def every_run(runs: dict, sampler: str) -> list[dict]:
        return [
            run
            for goal in goals[: None if sampler == "otstan" else 1]
            for run in runs[sampler, goal]
        ]

    parts = [
        _headline(results, goals),
        grid(
            "Accuracy: worst mean error in sd / worst sd error (runs that were right)",
            lambda runs, sampler: _accuracy(every_run(runs, sampler)),
        ),
        _summary(results, goals),
    ]
    for measure, title in MEASURES.items():
        for goal in goals:
            parts.append(
                grid(
                    f"{title} for {goal:,} effective draws",
                    lambda runs, s, m=measure, g=goal: _cost(runs[s, g], m, g, s == "otstan"),
                )
            )
    if any("†" in part for part in parts):
        parts.append("† The fit's ESS fell short of the goal, so its whole cost is scaled up.")
    memory = grid(
        "Peak memory beyond the imports, in MB",
        lambda runs, s: median(run["megabytes"] for run in succeeded(runs[s, goals[0]])),
    )
    return [*parts, _start_up(results, imports), memory]


def plot(results: dict, goal: int, path: Path) -> None:
    """otstan and each rival at its cheaper right setting."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.6 + 0.32 * len(results)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    samplers = {"otstan": ["otstan"], **RIVALS}
    for panel, measure in zip(panels, ("seconds", "evaluations"), strict=True):
        for index, (label, settings) in enumerate(samplers.items()):
            costs = [cheapest(runs, settings, measure, goal) for runs in results.values()]
            if any(costs):
                panel.plot(
                    [float("nan") if value is None else value for value in costs],
                    range(len(results)),
                    "os^vD"[index],
                    color=f"C{index}",
                    markersize=6 if index else 9,
                    label=label if measure == "evaluations" else None,
                )
                panel.set_xscale("log")
        panel.set_xlabel(f"{MEASURES[measure]} for {goal:,} effective draws (less is better)")
        panel.grid(alpha=0.3)
    panels[0].set_yticks(range(len(results)), list(results))
    panels[0].invert_yaxis()
    if panels[1].lines:
        figure.legend(loc="outside upper center", ncols=len(samplers), frameon=False)
    figure.savefig(path, dpi=110)
