"""Does a predictor earn its place? Leave-one-out cross-validation with ArviZ."""

import json
from pathlib import Path

import arviz
import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
data = json.loads((ROOT / "examples/data/demo.json").read_text())
X = np.array(data["X"])

results = {}
for name, columns in {"all": [0, 1, 2, 3], "without the third": [0, 1, 3]}.items():
    subset = {**data, "K": len(columns), "X": X[:, columns]}
    fit = otstan.fit(ROOT / "stan_models/logistic_predictive.stan", subset, seed=1)
    # The program's `log_lik` becomes ArviZ's log likelihood.
    results[name] = fit.to_arviz(posterior_predictive="y_rep", observed_data="y")

print(arviz.compare(results))
