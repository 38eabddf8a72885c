"""Fits and draws on a CUDA device beside the CPU."""

import argparse
from functools import partial

import torch
from torch import Tensor

import otstan
from benchmarks.harness import STAN_MODELS, Store, flags, ratio, table
from benchmarks.measure import timed_fit
from benchmarks.simulated import simulate
from benchmarks.throughput import EIGHT_SCHOOLS, seconds_in_turn
from otstan.stan import open_model

PREDICTORS, DRAW_REPEATS = 20, 5
PRIOR_SD = 10.0
# Programs of stan_models/ on simulated data, with their parameters and draws.
SIZES = (
    ("hierarchical_regression", 100, 4000),
    ("hierarchical_regression", 1000, 4000),
    ("hierarchical_regression", 100, 200_000),
    ("hierarchical_regression", 5000, 4000),
    ("stochastic_volatility", 1000, 4000),
)


def logistic_target(rows: int, device: str) -> otstan.Target:
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(rows, PREDICTORS, generator=generator, dtype=torch.float64)
    truth = torch.linspace(-1, 1, PREDICTORS, dtype=torch.float64)
    signs = 2 * torch.bernoulli((x @ truth).sigmoid(), generator=generator) - 1
    signed = (signs[:, None] * x).to(device)

    def log_density(beta: Tensor) -> Tensor:
        likelihood = torch.nn.functional.logsigmoid(beta @ signed.mT).sum(1)
        return likelihood - (beta / PRIOR_SD).square().sum(1) / 2

    return otstan.Target(log_density, PREDICTORS)


def measure(case: str, device: str, arguments: argparse.Namespace) -> dict:
    if case == "torch":
        inputs, options = (logistic_target(arguments.rows, device), None), {}
    else:
        inputs, options = (STAN_MODELS / "eight_schools.stan", EIGHT_SCHOOLS), {"family": "convex"}
    # The first fit pays for starting the device, so the second is the one timed.
    for _ in range(2):
        fit, record = timed_fit(*inputs, seed=1, device=device, **options)

    def draw() -> float:
        x = torch.randn(arguments.draws, fit.map.dim, dtype=torch.float64, device=device)
        # Reading a value waits for the device to finish.
        return float(fit.map.forward(x)[-1, -1])

    rate = arguments.draws / seconds_in_turn([draw], DRAW_REPEATS)[0]
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    return record | {"rate": rate, "device": name}


def measure_size(name: str, parameters: int, draws: int, device: str) -> dict:
    inputs = STAN_MODELS / f"{name}.stan", simulate(name, parameters, 1)
    # Stan's compiler is not timed.
    open_model(*inputs)
    return timed_fit(*inputs, seed=1, draws=draws, device=device)[1]


def size_rows(store: Store, other: str) -> list[list]:
    rows = []
    for size in SIZES:
        keys = {d: "-".join(map(str, [*size, d.replace(":", "")])) for d in ("cpu", other)}
        store.forget(keys.values(), ours=True)
        runs = [store.ensure(keys[d], partial(measure_size, *size, d)) for d in ("cpu", other)]
        if all(runs):
            seconds = [run["seconds"] for run in runs]
            verdicts = ", ".join(f"{run['verdict']} ({run['method']})" for run in runs)
            rows.append([*size, verdicts, *seconds, ratio(*seconds)])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = flags(__doc__, timeout=None)
    parser.add_argument("--device", default="cuda", help="the device to set beside the CPU")
    parser.add_argument("--rows", type=int, default=20_000, help="rows of the torch regression")
    parser.add_argument("--draws", type=int, default=1_000_000)
    arguments = parser.parse_args(argv)
    if arguments.device.startswith("cuda") and not (torch.cuda.is_available() or arguments.report):
        print("torch finds no CUDA device here, so nothing was measured.")
        return
    store, rows = Store("gpu", arguments), []
    cases = {"torch": "Logistic regression in torch", "stan": "eight_schools in Stan"}
    for case, label in cases.items():
        base = None
        for device in dict.fromkeys(["cpu", arguments.device]):
            key = f"{case}-{arguments.rows}-{arguments.draws}-{device.replace(':', '')}"
            store.forget([key], ours=True)
            if run := store.ensure(key, partial(measure, case, device, arguments)):
                base = base or run["seconds"]
                figures = [run[key] for key in ("device", "verdict", "evaluations", "seconds")]
                rows.append([label, *figures, ratio(base, run["seconds"]), run["rate"]])
    header = ["Target", "Device", "Verdict", "Evaluations", "Seconds", "Speed-up"]
    sizes = ["Model", "Parameters", "Draws", "Verdicts", "CPU seconds", "Device's", "Speed-up"]
    store.publish(
        table("Fits by device", [*header, "Map draws a second"], rows),
        table("Stan programs by size", sizes, size_rows(store, arguments.device)),
    )


if __name__ == "__main__":
    main()
