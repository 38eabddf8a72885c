"""Simulated multilevel models of any size, and the exact answer for the normal one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

NORMAL = """data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] %s; }
%s
model {
  target += normal_lpdf(mu | 0, 5) + exponential_lpdf(tau | 1);
  target += %s + normal_lpdf(y | theta, sigma);
}
"""
CENTRED = NORMAL % ("theta", "", "normal_lpdf(theta | mu, tau)")
NONCENTRED = NORMAL % (
    "z",
    "transformed parameters { vector[J] theta = mu + tau * z; }",
    "std_normal_lpdf(z)",
)
LOGISTIC = """data { int J; array[J] int y; vector[J] x; }
parameters { real mu; real slope; real<lower=0> tau; vector[J] theta; }
model {
  [mu, slope] ~ normal(0, 5);
  tau ~ exponential(1);
  theta ~ normal(mu, tau);
  y ~ binomial_logit(8, theta + slope * x);
}
"""
LOG_SCALES = np.linspace(-16, 4, 8001)


def logistic_data(groups: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    x, theta = rng.normal(size=groups), rng.normal(-0.5, 1, groups)
    return {"J": groups, "x": x, "y": rng.binomial(8, special.expit(theta + 0.5 * x))}


@dataclass(frozen=True)
class NormalHierarchy:
    """Given tau, all is Gaussian, so one quadrature gives the evidence and exact draws."""

    groups: int
    spread: float
    seed: int = 0

    @cached_property
    def data(self) -> dict[str, Any]:
        rng = np.random.default_rng(self.seed)
        sigma = rng.uniform(0.5, 1.5, self.groups)
        return {"J": self.groups, "y": rng.normal(1, np.hypot(self.spread, sigma)), "sigma": sigma}

    def _given(self, tau: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
        """The mean and precision of mu, and the log density of the data."""
        y, variances = self.data["y"], tau[:, None] ** 2 + self.data["sigma"] ** 2
        precision = (1 / variances).sum(1) + 1 / 25
        mean = (y / variances).sum(1) / precision
        at_zero = stats.norm.logpdf(y, 0, np.sqrt(variances)).sum(1)
        return mean, precision, at_zero + (precision * mean**2 - np.log(25 * precision)) / 2

    @cached_property
    def _log_masses(self) -> NDArray[np.float64]:
        tau = np.exp(LOG_SCALES)
        return self._given(tau)[2] - tau + LOG_SCALES + np.log(LOG_SCALES[1] - LOG_SCALES[0])

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self._log_masses))

    def tau_quantile(self, levels: Any) -> NDArray[np.float64]:
        masses = special.softmax(self._log_masses)
        return np.exp(np.interp(levels, masses.cumsum() - masses / 2, LOG_SCALES))

    def draws(self, count: int, seed: int) -> dict[str, NDArray[np.float64]]:
        rng = np.random.default_rng(seed)
        tau = self.tau_quantile(rng.uniform(size=count))
        mean, precision, _ = self._given(tau)
        mu = rng.normal(mean, precision**-0.5)
        share = 1 / (1 + (self.data["sigma"] / tau[:, None]) ** 2)
        centers = mu[:, None] + share * (self.data["y"] - mu[:, None])
        return {"mu": mu, "tau": tau, "theta": rng.normal(centers, share**0.5 * self.data["sigma"])}
