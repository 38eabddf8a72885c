"""The paper's mixtures, with exact draws and densities.

`TARGETS[name].data` is the data of stan_models/gaussian_mixture_density.stan.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

PROGRAM = Path(__file__).resolve().parent.parent / "stan_models" / "gaussian_mixture_density.stan"
# The paper's squared W2 over its floor, by (dimension, modes).
PAPER_RATIOS = {
    (5, 3): 3.67,
    (5, 10): 2.42,
    (10, 3): 1.47,
    (10, 10): 1.70,
    (20, 3): 1.38,
    (20, 10): 1.13,
}


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    weights: np.ndarray
    means: np.ndarray
    """(modes, dim)."""
    covariances: np.ndarray
    """(modes, dim, dim)."""

    @property
    def modes(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def data(self) -> dict:
        arrays = {"weights": self.weights, "means": self.means, "covariances": self.covariances}
        return {"D": self.dim, "K": self.modes, **arrays}

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    @property
    def sd(self) -> np.ndarray:
        variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        return np.sqrt(self.weights @ (variances + (self.means - self.mean) ** 2))

    def log_joint(self, x: np.ndarray) -> np.ndarray:
        """(n, modes): the log of each component's weight times its density."""
        parts = zip(self.means, self.covariances, strict=True)
        columns = [np.atleast_1d(multivariate_normal(m, c).logpdf(x)) for m, c in parts]
        return np.stack(columns, axis=1) + np.log(self.weights)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_joint(x), axis=1)

    def labels(self, x: np.ndarray) -> np.ndarray:
        """The most probable component of each point."""
        return self.log_joint(x).argmax(1)

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Each component's mean responsibility. Its expectation over exact draws is `weights`."""
        joint = self.log_joint(x)
        return np.exp(joint - logsumexp(joint, axis=1, keepdims=True)).mean(0)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        labels = rng.choice(self.modes, count, p=self.weights)
        x = rng.normal(size=(count, self.dim))
        for k, factor in enumerate(np.linalg.cholesky(self.covariances)):
            x[labels == k] = self.means[k] + x[labels == k] @ factor.T
        return x


def paper_mixture(dim: int, modes: int) -> GaussianMixture:
    """Equal weights, uniform means, and covariances ρ^|i-j| with ρ = 0.5·(-1)^k for k = 1, 2, …"""
    means = np.random.default_rng(0).uniform(-10, 10, (modes, dim))
    lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    covariances = np.stack([(0.5 * (-1) ** k) ** lags for k in range(1, modes + 1)])
    return GaussianMixture(np.full(modes, 1 / modes), means, covariances)


def _mixture(*arrays: list) -> GaussianMixture:
    return GaussianMixture(*(np.array(array, dtype=float) for array in arrays))


TARGETS = {
    "two_balls": _mixture([1 / 2, 1 / 2], [[-4, 0], [4, 0]], [np.eye(2), np.eye(2)]),
    "banana": _mixture(
        [3 / 8, 3 / 8, 1 / 4],
        [[-8, 0], [8, 0], [0, -5]],
        [[[5, -4], [-4, 5]], [[5, 4], [4, 5]], [[4, 0], [0, 1]]],
    ),
    # Not from the paper: unequal weights and widths.
    "two_modes": _mixture([0.8, 0.2], [[-5, 2], [6, -3]], [np.eye(2), 0.49 * np.eye(2)]),
    **{f"d{dim}_k{modes}": paper_mixture(dim, modes) for dim, modes in PAPER_RATIOS},
}
