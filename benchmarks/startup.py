"""The command's start-up, beside the time that importing torch takes."""

import subprocess
import sys
from functools import partial

from benchmarks.harness import ROOT, Store, flags, ratio, table
from benchmarks.throughput import seconds_in_turn

FIT = "fit stan_models/logistic_regression.stan --data examples/data/demo.json --seed 1"
COMMANDS = {
    'python -c "import torch"': ["-c", "import torch"],
    "otstan --help": ["-m", "otstan", "--help"],
    "otstan doctor": ["-m", "otstan", "doctor"],
    "The demo's fit": ["-m", "otstan", *FIT.split()],
}


def measure(repeats: int) -> dict:
    run = partial(subprocess.run, cwd=ROOT, check=True, capture_output=True)
    calls = [partial(run, [sys.executable, *words]) for words in COMMANDS.values()]
    return dict(zip(COMMANDS, seconds_in_turn(calls, repeats), strict=True))


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__, timeout=None)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args(argv)
    store, key = Store("startup", arguments), f"repeats{arguments.repeats}"
    store.forget([key], ours=True)
    seconds = store.ensure(key, partial(measure, arguments.repeats)) or {}
    base = next(iter(seconds.values()), None)
    rows = [[command, taken, ratio(taken, base)] for command, taken in seconds.items()]
    store.publish(table("Start-up", ["Command", "Seconds", "Against importing torch"], rows))


if __name__ == "__main__":
    main()
