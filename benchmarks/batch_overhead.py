"""What the batch path adds to a call into Stan, and what a second thread gains.

python benchmarks/batch_overhead.py
"""

from time import perf_counter

import numpy as np
import torch

from otstan.stan import Program, open_model

REPEATS = 15
TRIVIAL = Program("trivial", "parameters { real x; } model { x ~ std_normal(); }")
LOGISTIC = Program(
    "logistic",
    """data { int N; matrix[N, 10] X; array[N] int y; }
    parameters { vector[10] beta; }
    model { beta ~ std_normal(); y ~ bernoulli_logit(X * beta); }""",
)


def best_microseconds(calls, points):
    """The least time for one point in each call. They take turns, so that they share any noise."""
    best = [np.inf] * len(calls)
    for _ in range(REPEATS):
        for index, call in enumerate(calls):
            began = perf_counter()
            call()
            best[index] = min(best[index], perf_counter() - began)
    return [1e6 * seconds / points for seconds in best]


def overhead(size, total=4096):
    density = open_model(TRIVIAL, threads=1)
    model = density._instance.without_generated.model
    points = torch.linspace(-1, 1, size, dtype=torch.float64)[:, None]
    rows, batches = list(points.numpy()), range(total // size)
    batch, counted, wrapper = best_microseconds(
        [
            lambda: [density._evaluate(points, True) for _ in batches],
            lambda: [density.evaluate(points, gradient=True) for _ in batches],
            lambda: [model.log_density_gradient(row) for _ in batches for row in rows],
        ],
        total,
    )
    print(f"{size:>6} {batch:>12.2f} {counted:>12.2f} {wrapper:>12.2f} {wrapper / counted:>7.1f}")


def scaling(observations, size=512):
    rng = np.random.default_rng(1)
    data = {
        "N": observations,
        "X": rng.normal(size=(observations, 10)),
        "y": rng.integers(2, size=observations),
    }
    points = torch.from_numpy(rng.normal(scale=0.3, size=(size, 10)))
    densities = [open_model(LOGISTIC, data, threads=threads) for threads in (1, 2)]
    one, two = best_microseconds(
        [lambda density=density: density.evaluate(points, gradient=True) for density in densities],
        size,
    )
    print(f"{observations:>6} {one:>12.1f} {two:>12.1f} {one / two:>7.2f}")


def main():
    torch.set_num_threads(1)
    print("A trivial model's gradient, in µs a point, Stan's own work included")
    print(f"{'batch':>6} {'batch path':>12} {'with masks':>12} {'BridgeStan':>12} {'ratio':>7}")
    for size in (8, 64, 4096):
        overhead(size)
    print("\nA logistic regression's gradient, in µs a point")
    print(f"{'N':>6} {'one thread':>12} {'two threads':>12} {'ratio':>7}")
    for observations in (100, 300, 1000, 10_000):
        scaling(observations)


if __name__ == "__main__":
    main()
