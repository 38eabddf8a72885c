"""With correlated predictors, how sure is a prediction, and does the map's family matter?"""

from pathlib import Path

import numpy as np
from scipy.special import expit

import otstan

ROOT = Path(__file__).resolve().parent.parent
rng = np.random.default_rng(1)
beta = rng.uniform(-1, 1, 10)
covariance = 0.9 ** abs(np.subtract.outer(range(10), range(10)))
x, new = np.split(rng.multivariate_normal(0 * beta, covariance, 1003, method="cholesky"), [1000])
data = {"N": 1000, "K": 10, "X": x, "y": (rng.logistic(size=1000) < x @ beta).astype(int)}

print("The true probabilities of three new cases:", expit(new @ beta).round(3))
for family in ("affine", "convex"):
    fit = otstan.fit(ROOT / "stan_models/logistic_regression.stan", data, seed=1, family=family)
    chances = expit(fit.stan_variable("beta") @ new.T)
    print(f"95% intervals, {family}:", *np.quantile(chances, [0.025, 0.975], axis=0).T.round(3))
