"""Which state was a hidden Markov chain in at each time?"""

from pathlib import Path

import numpy as np

import otstan

ROOT = Path(__file__).resolve().parent.parent
states = np.repeat([1, 2, 1], [20, 25, 15])
y = np.random.default_rng(1).normal(np.where(states == 1, -1.0, 1.0))
data = {"N": len(y), "K": 2, "y": y, "transition": [[0.95, 0.05], [0.05, 0.95]]}
fit = otstan.fit(ROOT / "stan_models/hidden_states.stan", data, labels="z", seed=1)
print(fit.diagnose())
print(fit.summary("mu"))
print("True state: ", "".join(map(str, states)))
print("Most likely:", "".join(map(str, fit.probabilities("z").idxmax(axis=1))))
