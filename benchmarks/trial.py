"""A trial of the verdict on generated posteriors with exact answers: how often is it wrong?"""

import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from benchmarks import trial_cases, trial_laws, trial_symmetries
from benchmarks.harness import Store, digest, flags, isolated, median, table
from benchmarks.measure import timed_fit

RIGHT, UNRELIABLE, WRONG, FAILED = (
    "Right and trusted",
    "Unreliable",
    "Wrong and trusted",
    "No result",
)
OUTCOMES = (RIGHT, UNRELIABLE, WRONG, FAILED)
# Labels are summed out only if they outnumber the continuous parameters.
LABELS = {"gibbs": 1, "summed": 64}
SOURCES = {"exact": trial_cases, "symmetric": trial_symmetries}


def with_bystander(text: str, discrete: str | None) -> tuple[str, dict]:
    """The program and options with a discrete parameter, on which the others do not depend."""
    if discrete is None:
        return text, {}
    if discrete in LABELS:
        block, declared = "parameters", f"array[{LABELS[discrete]}] vector[2] bystander"
        term, options = "sum(bystander[:, 1])", {"labels": "bystander"}
    else:
        block, declared = "data", "int bystander"
        term, options = "bystander", {"discrete": {"bystander": [1, 2]}}
    text = text.replace(f"\n{block} {{", f"\n{block} {{ {declared};")
    return text.replace("\nmodel {", f"\nmodel {{ target += 0.1 * {term};"), options


def measure(seed: int, discrete: str | None = None, source: str = "exact") -> dict:
    case = SOURCES[source].generate(seed)
    text, options = with_bystander(case.law.program, discrete)
    with tempfile.TemporaryDirectory() as folder:
        (program := Path(folder) / "model.stan").write_text(text)
        fit, record = timed_fit(program, case.law.data, seed=seed, threads=1, **options)
    draws = fit.draws_pd().filter(regex="^(?!bystander|.*__$)").to_numpy()
    record |= {"left_out": case.left_out, "reasons": fit.diagnose().reasons}
    return record | case.judge(draws, record["ess"])


def outcome(run: dict) -> str:
    if "error" in run:
        return FAILED
    return UNRELIABLE if run["verdict"] == "unreliable" else RIGHT if run["right"] else WRONG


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
    parser = flags(__doc__, timeout=120)
    names = list(dict.fromkeys(k.__name__ for own in SOURCES.values() for k in own.KINDS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"), help="a range"
    )
    parser.add_argument("--kinds", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--discrete", choices=["levels", *LABELS], help="add a discrete parameter, fitted this way"
    )
    parser.add_argument(
        "--cases", choices=SOURCES, default="exact", help="or regressions with two mirrored modes"
    )
    arguments = parser.parse_args(argv)
    store, turns = Store("trial", arguments), SOURCES[arguments.cases].KINDS
    sources = (Path(module.__file__).read_text() for module in (trial_laws, *SOURCES.values()))
    how = arguments.discrete, arguments.cases
    version = digest(*sources, *how)

    def kind_of(seed: int) -> str:
        return turns[seed % len(turns)].__name__

    keys = {s: f"{version}-{s}" for s in range(*arguments.seeds) if kind_of(s) in arguments.kinds}
    store.forget(keys.values(), ours=True)
    runs = {}
    for seed, key in keys.items():
        fresh = partial(isolated, measure, seed, *how, timeout=arguments.timeout)
        if run := store.ensure(key, fresh):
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
