"""What the batch path adds to a call into Stan, and what a second thread or collapsing gains.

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
COLLAPSIBLE = {
    "Linear regression, 10 predictors": "y ~ normal(X * beta, sigma);",
    "Logistic, 100 groups": "hit ~ bernoulli_logit(effect[group]);",
    "Normal, 100 groups": "y ~ normal(effect[group], sigma);",
}
COLLAPSIBLE_PROGRAM = """data { int N; matrix[N, 10] X; vector[N] y; array[N] int hit, group; }
parameters { vector[10] beta; vector[100] effect; real<lower=0> sigma; }
model { beta ~ std_normal(); effect ~ std_normal(); sigma ~ exponential(1); %s }"""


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


def collapsing(name, rows, size=64):
    rng = np.random.default_rng(1)
    data = {"N": rows, "X": rng.normal(size=(rows, 10)), "y": rng.normal(size=rows)}
    data |= {"hit": rng.integers(2, size=rows), "group": 1 + rng.integers(100, size=rows)}
    density = open_model(Program("m", COLLAPSIBLE_PROGRAM % COLLAPSIBLE[name]), data, threads=1)
    points = torch.from_numpy(rng.normal(scale=0.3, size=(size, density.dim)))
    began = perf_counter()
    density(points[:1])
    loading = perf_counter() - began
    usual, collapsed = best_microseconds(
        [
            lambda: density._instance.batch.evaluate(points, True, True),
            lambda: density._evaluate(points, True),
        ],
        size,
    )
    figures = f"{usual:>8.1f} {collapsed:>10.1f} {usual / collapsed:>7.1f} {loading:>10.3f}"
    print(f"{name:<34} {rows:>7} {figures}")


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
    print("\nA gradient on one thread in µs, and the seconds that collapsing adds to loading")
    print(f"{'model':<34} {'N':>7} {'usual':>8} {'collapsed':>10} {'ratio':>7} {'loading':>10}")
    for name in COLLAPSIBLE:
        for rows in (3000, 50_000):
            collapsing(name, rows)


if __name__ == "__main__":
    main()
