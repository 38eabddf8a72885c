"""Which of ten covariates belong in a regression?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
rng = np.random.default_rng(1)
X = rng.normal(size=(60, 10))
y = rng.normal(X[:, :3] @ [1.0, -0.6, 0.3])
data = {"N": 60, "P": 10, "X": X, "y": y, "sigma": 1.0, "inclusion": 0.3}
fit = otstan.fit(ROOT / "stan_models/spike_and_slab.stan", data, labels="z", seed=1)
print(fit.diagnose())
table = fit.summary("beta")[["mean", "sd"]]
print(table.assign(included=fit.probabilities("z")[2].to_numpy()).round(2))
