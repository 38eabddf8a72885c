"""Which coefficients differ from zero, allowing for having looked at all ten?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
rng, beta = np.random.default_rng(1), np.array([2, 0, 4, 0, 3, 0, -1, 0, 1, 0])
covariance = 0.5 ** abs(np.subtract.outer(range(10), range(10)))
x = rng.multivariate_normal(np.zeros(10), covariance, 1000, method="cholesky")
y = (rng.logistic(size=1000) < x @ beta).astype(int)
data = {"N": 1000, "K": 10, "X": x, "y": y}
fit = otstan.fit(ROOT / "stan_models/logistic_regression.stan", data, seed=1)

print(fit.simultaneous_intervals().assign(truth=beta).round(2))
print(f"p(beta[2] = beta[4] = 0) = {fit.p_value({'beta[2]': 0, 'beta[4]': 0}):.2f}")
print(f"p(beta = 0) = {fit.p_value({'beta': 0 * beta}):.0e}, an extrapolation, as it warns")
