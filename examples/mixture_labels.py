"""Which cluster does each point belong to?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
rng = np.random.default_rng(1)
clusters = rng.integers(3, size=300)
points = rng.normal(np.array([[-2, 0], [0, 4], [2, 0]])[clusters])
data = {"N": len(points), "K": 3, "D": 2, "y": points}
fit = otstan.fit(ROOT / "stan_models/mixture_labels.stan", data, labels="z", seed=1)
print(fit.diagnose())

# The clusters are exchangeable, so their names switch between draws. Name them left to right.
means, labels = fit.stan_variable("m"), fit.stan_variable("z")
order = means[:, :, 0].argsort(1)
means = np.take_along_axis(means, order[:, :, None], axis=1)
labels = np.take_along_axis(order.argsort(1), labels - 1, axis=1)
print("Cluster means:", means.mean(0).round(2).tolist())
print(f"Labels drawn equal the true ones {(labels == clusters).mean():.1%} of the time.")
