"""Which covariates predict the first functional class of the yeast genes?

python examples/yeast.py yeast.csv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import otstan

if len(sys.argv) < 2:
    sys.exit("Give the path of the yeast data: a CSV file with columns Att1, ... and Class1.")

table = pd.read_csv(sys.argv[1])
x, y = table.filter(regex=r"^Att\d+$"), table["Class1"]
x = x.loc[:, x.corrwith(y).abs() >= 0.1].assign(Intercept=1.0)
program = Path(__file__).resolve().parent.parent / "stan_models/logistic_regression.stan"
fit = otstan.fit(program, {"N": len(x), "K": x.shape[1], "X": x, "y": y}, draws=50_000, seed=1)
bounds = {
    "marginal": np.quantile(fit.stan_variable("beta"), [0.025, 0.975], axis=0),
    "calibrated": fit.simultaneous_intervals().to_numpy().T,
    "region": fit.simultaneous_intervals(method="region").to_numpy().T,
}
for name, (lower, upper) in bounds.items():
    print(f"The {name} intervals exclude 0 for:", *x.columns[(lower > 0) | (upper < 0)])
