"""otstan beside NUTS, nutpie, Pathfinder and ADVI: accuracy, evaluations, time and memory."""

import argparse
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks import exact, peers_report
from benchmarks.harness import ROOT, STAN_MODELS, Store, digest, flags, isolated
from benchmarks.measure import (
    Reference,
    measure_build,
    measure_otstan,
    measure_peer,
    until_effective,
)
from benchmarks.peers_report import LABELS

# What each peer needs built before it runs.
BUILDS = {
    "cmdstan": "cmdstan",
    "advi": "cmdstan",
    "pathfinder": "cmdstan",
    "compiled_diagonal": "bridgestan",
    "compiled_low_rank": "bridgestan",
}
IMPORTS = {"otstan": "otstan.api", "cmdstanpy": "cmdstanpy", "stanli": "stanli", "nutpie": "nutpie"}
IMPORT_PROBE = """
from time import perf_counter
from benchmarks.memory import peak_megabytes
began = perf_counter()
import {}
print(perf_counter() - began, peak_megabytes())
"""
BUILD_SECONDS = 1800
REFERENCE = ROOT.parent / "shared" / "posteriors"


@dataclass(frozen=True)
class Posterior:
    name: str
    program: Path
    data: Path | None
    reference: Reference
    key: str


def find_posteriors(folder: Path, programs: Path, only: list[str] | None) -> list[Posterior]:
    """Each NAME/reference.csv, with NAME/data.json, and NAME/model.stan or programs/NAME.stan."""
    homes = {path.parent.name: path.parent for path in sorted(folder.glob("*/reference.csv"))}
    if not homes:
        raise ValueError(f"{folder} has no NAME/reference.csv. Name a folder with --posteriors.")
    found = []
    for name in only or homes:
        if name not in homes:
            raise ValueError(f"There is no posterior {name}. There are: {', '.join(homes)}.")
        own, data, summary = (homes[name] / f for f in ("model.stan", "data.json", "reference.csv"))
        program = own if own.exists() else programs / f"{name}.stan"
        if not program.exists():
            raise ValueError(f"{name} has no program: neither {own} nor {program} exists.")
        key = digest(*(path.read_bytes() for path in (program, data, summary) if path.exists()))
        data = data if data.exists() else None
        found.append(Posterior(name, program, data, Reference.read(summary), f"{name}-{key}"))
    return found


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = flags(__doc__)
    add = parser.add_argument
    add("--posteriors", type=Path, help="default: ../shared/posteriors, or else --simulated")
    add("--simulated", action="store_true", help="run simulated posteriors with exact answers")
    add("--programs", type=Path, default=STAN_MODELS)
    add("--only", nargs="+", metavar="NAME", help="run and report these posteriors alone")
    default = [name for name in LABELS if BUILDS.get(name) != "bridgestan"]
    add("--samplers", nargs="+", choices=LABELS, default=default, help="the samplers to run")
    add("--compiled", action="store_true", help="also run nutpie on BridgeStan's builds")
    add("--seeds", type=int, default=3)
    add("--peer-seeds", type=int, help="fewer seeds for the peers")
    add("--goals", type=int, nargs="+", default=[4000, 100_000], help="effective draws")
    add("--attempts", type=int, default=3, help="fits in which otstan may reach a goal")
    add("--untimed", action="store_true", help="the machine is busy: keep no peer's time")
    arguments = parser.parse_args(argv)
    if min(arguments.seeds, arguments.attempts, arguments.threads, *arguments.goals) < 1:
        parser.error("--seeds, --attempts, --threads and --goals must be positive")
    if arguments.compiled:
        arguments.samplers = [*arguments.samplers, "compiled_diagonal", "compiled_low_rank"]
    if arguments.simulated and arguments.posteriors:
        parser.error("give --posteriors or --simulated, not both")
    if arguments.simulated or not (arguments.posteriors or REFERENCE.is_dir()):
        arguments.posteriors = exact.write(arguments.out / "simulated")
    arguments.posteriors = arguments.posteriors or REFERENCE
    try:
        arguments.found = find_posteriors(arguments.posteriors, arguments.programs, arguments.only)
    except ValueError as error:
        parser.error(str(error))
    return arguments


def runnable(samplers: list[str]) -> tuple[list[str], dict[str, str]]:
    """The peers that this machine can run, and what to build for each."""
    from otstan.stan import cmdstan, compiled

    lacking = {}
    if cmdstan.folder() is None:
        lacking |= dict.fromkeys(["cmdstan", "advi"], f"CmdStan is missing. {cmdstan.HOW_TO_GET}")
    if reason := compiled.missing():
        lacking |= dict.fromkeys(["compiled_diagonal", "compiled_low_rank"], f"{reason}.")
    if find_spec("nutpie") is None:
        lacking |= {name: "nutpie is missing." for name in LABELS if "nutpie" in LABELS[name]}
    for name in samplers:
        if name in lacking:
            print(f"Skipping {LABELS[name]}: {lacking[name]}", file=sys.stderr)
    peers = [name for name in dict.fromkeys(samplers) if name not in ("otstan", *lacking)]
    builds = {name: BUILDS[name] for name in peers if name in BUILDS}
    if "cmdstan" in lacking:
        builds.pop("pathfinder", None)
    return peers, builds


def run_otstan(posterior: Posterior, seed: int, goal: int, arguments: argparse.Namespace) -> dict:
    inputs = posterior.program, posterior.data, posterior.reference, seed, arguments.threads
    fit = partial(isolated, measure_otstan, *inputs, timeout=arguments.timeout, cold=True)
    return until_effective(fit, goal, arguments.attempts) | {"seed": seed, "timed": True}


def run_peer(posterior: Posterior, seed: int, peer: str, arguments: argparse.Namespace) -> dict:
    inputs = posterior.program, posterior.data, posterior.reference, seed, arguments.threads
    record = isolated(measure_peer, peer, *inputs, timeout=arguments.timeout)
    return record | {"seed": seed, "timed": not arguments.untimed}


def time_import(module: str) -> dict:
    command = [sys.executable, "-c", IMPORT_PROBE.format(module)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        return {"error": f"{module} cannot be imported"}
    return dict(zip(("seconds", "megabytes"), map(float, done.stdout.split()), strict=True))


def build(store: Store, posterior: Posterior, kind: str) -> None:
    """Build a model outside every timed run. A time from the cache never replaces a real one."""
    key = f"{posterior.key}-build-{kind}"
    inputs = kind, posterior.program, posterior.data
    record = isolated(measure_build, *inputs, timeout=BUILD_SECONDS)
    if "error" in record:
        print(f"{key}: {record['error']}", file=sys.stderr)
    elif not record["cached"] and not store.arguments.untimed:
        store.put(key, record)


def otstan_key(posterior: Posterior, goal: int, seed: int, threads: int) -> str:
    return f"{posterior.key}-otstan-{goal}-seed{seed}-threads{threads}"


def run_all(store: Store, arguments: argparse.Namespace) -> None:
    peers, builds = runnable(arguments.samplers)
    goals = arguments.goals if "otstan" in arguments.samplers else []
    clock = "untimed" if arguments.untimed else f"threads{arguments.threads}"
    # Seeds come last, so that a session that runs out of time has covered every posterior.
    plan = []
    for seed in range(1, arguments.seeds + 1):
        for posterior in arguments.found:
            for goal in goals:
                key = otstan_key(posterior, goal, seed, arguments.threads)
                store.forget([key], ours=True)
                run = partial(run_otstan, posterior, seed, goal, arguments)
                plan.append((key, posterior, "embedded", run))
            for peer in peers if seed <= (arguments.peer_seeds or seed) else []:
                key = f"{posterior.key}-{peer}-seed{seed}-{clock}"
                store.forget([key], ours=False)
                run = partial(run_peer, posterior, seed, peer, arguments)
                plan.append((key, posterior, builds.get(peer), run))

    built = set()

    def prepared(posterior: Posterior, kind: str | None, run) -> dict:
        if kind and (posterior.key, kind) not in built:
            built.add((posterior.key, kind))
            build(store, posterior, kind)
        return run()

    for name, module in {} if arguments.untimed else IMPORTS.items():
        store.forget([f"import-{name}"], ours=name == "otstan" and bool(goals))
        store.ensure(f"import-{name}", partial(time_import, module))
    for key, *job in plan:
        store.ensure(key, partial(prepared, *job))


def gather(store: Store, posterior: Posterior, arguments: argparse.Namespace) -> dict:
    """A posterior's stored runs: by peer, by goal for otstan, and by kind of build."""
    seeds, threads = range(1, arguments.seeds + 1), arguments.threads
    runs: dict = {}
    for goal in arguments.goals:
        stored = (store.get(otstan_key(posterior, goal, seed, threads)) for seed in seeds)
        runs["otstan", goal] = [run for run in stored if run]
    for peer in list(LABELS)[1:]:
        by_seed = {}
        for clock in ("untimed", f"threads{threads}"):
            for run in store.matching(f"{posterior.key}-{peer}-seed*-{clock}"):
                if "error" not in run or run["seed"] not in by_seed:
                    by_seed[run["seed"]] = run
        runs |= {(peer, goal): list(by_seed.values()) for goal in arguments.goals}
    kinds = ("embedded", "cmdstan", "bridgestan")
    return runs | {kind: store.get(f"{posterior.key}-build-{kind}") for kind in kinds}


def main(argv: list[str] | None = None) -> None:
    arguments = parse(argv)
    store = Store("peers", arguments)
    if not arguments.report:
        run_all(store, arguments)
    results = {found.name: gather(store, found, arguments) for found in arguments.found}
    imports = {name: store.get(f"import-{name}") for name in IMPORTS}
    store.publish(*peers_report.sections(results, imports, arguments.goals))
    peers_report.plot(results, arguments.goals[0], store.folder / "peers.png")


if __name__ == "__main__":
    main()
