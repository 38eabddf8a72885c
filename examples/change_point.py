"""When did the rate of these counts change?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
counts = np.random.default_rng(1).poisson([4.0] * 15 + [1.0] * 25)
fit = otstan.fit(
    ROOT / "stan_models/change_point.stan",
    {"N": len(counts), "y": counts},
    discrete={"change": otstan.Ordinal(range(1, len(counts)))},
    seed=1,
)
print(fit.diagnose())
print(fit.summary(["early", "late"]))
print("The rate changed after period 15. The likeliest periods are:")
print(fit.probabilities("change").loc["change"].nlargest(5))
