"""Is this trend flat, straight or curved?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
x = np.linspace(-1, 1, 20)
y = np.random.default_rng(1).normal(0.3 + 0.5 * x + 0.5 * x**2, 0.5)
fit = otstan.fit(
    ROOT / "stan_models/model_choice.stan",
    {"N": len(x), "x": x, "y": y, "sigma": 0.5},
    discrete={"terms": [1, 2, 3]},
    seed=1,
)
print(fit.diagnose())
print(fit.probabilities("terms"))
curved = fit.stan_variable("terms") == 3
print("The coefficients, if it is curved:", fit.stan_variable("beta")[curved].mean(0).round(2))
