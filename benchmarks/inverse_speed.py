"""The inverse map's cost in forward passes with Hessians, and its round trip far into the tails.

python -m benchmarks.inverse_speed
"""

import argparse
from time import process_time

import torch

import otstan
from otstan.job import one_thread

DIM, RADII, TRIP_POINTS = 10, (0.1, 1.0, 3.0, 10.0, 30.0, 75.0), 500


def skewed(x):
    """Logs of Gamma(3) variables, mixed so that no axis is special."""
    z = x + 0.5 * x.roll(1, dims=1)
    return (3 * z - z.exp()).sum(1)


def three_modes(x):
    centers = 6 * torch.eye(DIM, dtype=x.dtype)[:3]
    return (-(x[:, None] - centers).square().sum(2) / 2).logsumexp(1)


def least_seconds(calls, repeats):
    """The calls take turns, so that they share any noise."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            began = process_time()
            call()
            best[index] = min(best[index], process_time() - began)
    return best


def round_trip(transport, generator):
    """The largest error of inverse(forward(x)), over spheres out to radius 75."""
    x = transport.reference(TRIP_POINTS, generator)
    x = torch.cat([radius * x / x.norm(dim=1, keepdim=True) for radius in RADII])
    return float((transport.inverse(transport.forward(x)) - x).norm(dim=1).max())


def measure(log_density, points, repeats):
    fit = otstan.fit(otstan.Target(log_density, DIM), seed=1, family="convex", progress=False)
    generator = torch.Generator().manual_seed(1)
    x = fit.map.reference(points, generator)
    y = fit.map.forward(x)
    fit.rank({"x": y[0]})  # Calibration is paid once for a fit.
    calls = [
        lambda: fit.map.potential.derivatives(x),
        lambda: fit.map.inverse(y),
        lambda: fit.rank({"x": y}),
    ]
    forward, inverse, rank = least_seconds(calls, repeats)
    print(
        f"{log_density.__name__:<12} {1e3 * forward:>12.1f} {inverse / forward:>8.1f} "
        f"{rank / forward:>8.1f} {round_trip(fit.map, generator):>11.1e}"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args(argv)
    print(f"{arguments.points:,} points in {DIM} dimensions; times as multiples of a forward pass")
    print(f"{'posterior':<12} {'forward (ms)':>12} {'inverse':>8} {'rank':>8} {'round trip':>11}")
    with one_thread():
        for log_density in (skewed, three_modes):
            measure(log_density, arguments.points, arguments.repeats)


if __name__ == "__main__":
    main()
