"""How far did the data move the prior, and by what path?"""

from pathlib import Path

import otstan

ROOT = Path(__file__).resolve().parent.parent
fit = otstan.fit(
    ROOT / "stan_models/logistic_regression.stan", ROOT / "examples/data/demo.json", seed=1
)
transport = fit.transport_from(prior=ROOT / "stan_models/logistic_prior.stan")
print(f"W2 = {transport.w2:.1f} ± {transport.w2_error:.1f}")
for t in (0, 0.5, 0.9, 1):
    beta = transport.geodesic(t).stan_variable("beta")
    print(f"t = {t:.1f}: means {beta.mean(0).round(2)}, sds {beta.std(0).round(2)}")
