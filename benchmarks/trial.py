"""A trial of the verdict on generated posteriors with exact answers: how often is it wrong?"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks import trial_cases, trial_laws
from benchmarks.harness import Store, digest, flags, isolated, median, table
from benchmarks.measure import timed_fit
from benchmarks.trial_cases import KINDS, generate

RIGHT, UNRELIABLE, WRONG, FAILED = (
    "Right and trusted",
    "Unreliable",
    "Wrong and trusted",
    "No result",
)
OUTCOMES = (RIGHT, UNRELIABLE, WRONG, FAILED)


def measure(seed: int) -> dict:
    case = generate(seed)
    with tempfile.TemporaryDirectory() as folder:
        (program := Path(folder) / "model.stan").write_text(case.law.program)
        fit, record = timed_fit(program, case.law.data, seed=seed, threads=1)
    draws = fit.draws_pd()
    draws = draws[[name for name in draws if not name.endswith("__")]].to_numpy()
    record |= {"left_out": case.left_out, "reasons": fit.diagnose().reasons}
    return record | case.judge(draws, record["ess"])


def outcome(run: dict) -> str:
    if "error" in run:
        return FAILED
    return UNRELIABLE if run["verdict"] == "unreliable" else RIGHT if run["right"] else WRONG


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)].__name__


def row(name: str, runs: list[dict]) -> list:
    counts = Counter(map(outcome, runs))
    costs = (median(run.get(key) for run in runs) for key in ("evaluations", "seconds"))
    left_out = sum(run.get("left_out", 0) for run in runs)
    return [name, len(runs), *(counts[key] for key in OUTCOMES), left_out, *costs]


def explanation(run: dict) -> str:
    if outcome(run) == UNRELIABLE:
        return " ".join(run["reasons"][-1:])
    return run.get("error") or f"{run['worst']}, by {run['method']}"


def main(argv: list[str]) -> int:
    parser, names = flags(__doc__, timeout=120), list(dict.fromkeys(k.__name__ for k in KINDS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"), help="a range"
    )
    parser.add_argument("--kinds", nargs="+", choices=names, default=names)
    arguments = parser.parse_args(argv)
    store = Store("trial", arguments)
    version = digest(*(Path(module.__file__).read_text() for module in (trial_cases, trial_laws)))
    keys = {s: f"{version}-{s}" for s in range(*arguments.seeds) if kind_of(s) in arguments.kinds}
    store.forget(keys.values(), ours=True)
    runs = {}
    for seed, key in keys.items():
        if run := store.ensure(key, lambda s=seed: isolated(measure, s, timeout=arguments.timeout)):
            runs[seed] = run
    kinds = {name: [run for s, run in runs.items() if kind_of(s) == name] for name in names}
    rows = [row(name, own) for name, own in (kinds | {"all": [*runs.values()]}).items() if own]
    failures = [
        [seed, kind_of(seed), outcome(run), explanation(run)]
        for seed, run in runs.items()
        if outcome(run) != RIGHT
    ]
    header = ["Kind", "Posteriors", *OUTCOMES, "Left out", "Median evaluations", "Median seconds"]
    store.publish(
        table("The verdict, seeds {} up to {}".format(*arguments.seeds), header, rows),
        table("Those not right and trusted", ["Seed", "Kind", "Outcome", "Why"], failures),
    )
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
