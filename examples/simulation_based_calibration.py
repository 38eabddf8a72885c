"""Are the posteriors calibrated? Simulate from the prior, fit, and rank the truth among the draws.

python examples/simulation_based_calibration.py [DATA_SETS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import log_expit
from scipy.stats import kstest

import otstan

PROGRAM = Path(__file__).resolve().parent.parent / "stan_models" / "logistic_regression.stan"
ROWS, PREDICTORS = 200, 2


def ranks(seed):
    """The share of draws below the truth, for each coefficient and for the log likelihood."""
    rng = np.random.default_rng(seed)
    beta = rng.normal(0, 10, PREDICTORS)  # the program's prior
    x = rng.normal(0, 0.1, (ROWS, PREDICTORS))
    y = (rng.logistic(size=ROWS) < x @ beta).astype(int)

    data = {"N": ROWS, "K": PREDICTORS, "X": x, "y": y}
    # The pool already fills the cores, so each fit takes one thread.
    fit = otstan.fit(PROGRAM, data, draws=1000, seed=seed, threads=1, progress=False)

    values = np.vstack([beta, fit.stan_variable("beta")])
    values = np.column_stack([values, log_expit((2 * y - 1) * (values @ x.T)).sum(1)])
    return (values[1:] < values[0]).mean(0)


if __name__ == "__main__":
    # Twenty data sets show the method. A real check needs a few hundred.
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    with ProcessPoolExecutor() as pool:
        table = np.array(list(pool.map(ranks, range(sets))))
    for name, column in zip(["beta[1]", "beta[2]", "log likelihood"], table.T, strict=True):
        counts = np.histogram(column, bins=5, range=(0, 1))[0]
        print(f"{name:>14}: ranks by fifth {counts}, p = {kstest(column, 'uniform').pvalue:.2f}")
