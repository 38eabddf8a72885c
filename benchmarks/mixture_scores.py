"""How close draws, or a map with a density, come to a known Gaussian mixture."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import chi2

from benchmarks.measure import Reference
from benchmarks.mixture_targets import GaussianMixture

# A mode is found if its 99% ellipsoid holds at least a tenth of its due share of the draws.
ELLIPSOID_LEVEL, FOUND_SHARE = 0.99, 0.1
# The Monte Carlo error of a mode's weight is then at most 0.0016.
WEIGHT_POINTS, DENSITY_POINTS = 100_000, 20_000
# Matching gives up on a mode that gets less than a tenth of its due.
MATCHING_BATCHES = 10
SIMPLEX_STEPS = 10**9

Draw = Callable[[int], np.ndarray]


def modes_found(target: GaussianMixture, draws: np.ndarray) -> int:
    radius, found = chi2(target.dim).ppf(ELLIPSOID_LEVEL), 0
    for weight, mean, covariance in zip(
        target.weights, target.means, target.covariances, strict=True
    ):
        squares = ((draws - mean) @ np.linalg.inv(covariance) * (draws - mean)).sum(1)
        found += bool((squares < radius).mean() >= FOUND_SHARE * weight)
    return found


def score_draws(target: GaussianMixture, draws: np.ndarray) -> dict:
    reference = Reference([f"x[{i + 1}]" for i in range(target.dim)], target.mean, target.sd)
    record = reference.accuracy(draws)
    record["modes"] = modes_found(target, draws)
    record["weight_error"] = float(np.abs(target.shares(draws) - target.weights).max())
    record["right"] &= record["modes"] == target.modes
    return record


def score_density(target: GaussianMixture, draws: np.ndarray, log_q: np.ndarray) -> dict:
    """KL(q, p) and the weights' ESS share. The mixture is normalised, so the KL is absolute."""
    ratios = target.log_density(draws) - log_q
    share = 1 / (len(draws) * np.square(softmax(ratios)).sum())
    return {"kl": float(-ratios.mean()), "ess_share": float(share)}


def matched(target: GaussianMixture, draw: Draw, points: int) -> list[np.ndarray] | None:
    """Draws by their most probable mode, each mode with its due count. None if one stays short."""
    counts = np.round(points * target.weights).astype(int)
    pool, labels = np.empty((0, target.dim)), np.empty(0, int)
    for _ in range(MATCHING_BATCHES):
        batch = draw(points)
        pool, labels = np.concatenate([pool, batch]), np.append(labels, target.labels(batch))
        if (np.bincount(labels, minlength=target.modes) >= counts).all():
            return [pool[labels == k][:count] for k, count in enumerate(counts)]
    return None


def squared_w2(
    target: GaussianMixture, draw: Draw, points: int, repeats: int, seed: int
) -> float | None:
    """The mean squared W2 to exact draws at matched counts, solved exactly within each mode."""
    import ot

    rng, values = np.random.default_rng([seed, points]), []
    for _ in range(repeats):
        ours = matched(target, draw, points)
        exact = matched(target, lambda count: target.sample(count, rng), points)
        if ours is None or exact is None:
            return None
        costs = []
        for a, b in zip(ours, exact, strict=True):
            value, log = ot.emd2(
                [], [], cdist(a, b, "sqeuclidean"), numItermax=SIMPLEX_STEPS, log=True
            )
            if log["warning"]:
                raise RuntimeError(log["warning"])
            costs.append(value)
        values.append(np.average(costs, weights=[len(block) for block in ours]))
    return float(np.mean(values)) if values else None


def score_map(
    target: GaussianMixture,
    draw: Draw,
    push: Callable[[int], tuple[np.ndarray, np.ndarray]],
    points: int,
    repeats: int,
    seed: int,
) -> dict:
    """Every score of a map's own draws. `push` gives draws with their log densities."""
    record = score_draws(target, draw(WEIGHT_POINTS)) | score_density(target, *push(DENSITY_POINTS))
    return record | {"w2": squared_w2(target, draw, points, repeats, seed)}
