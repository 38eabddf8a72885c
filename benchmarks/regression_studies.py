"""The paper's regression studies: simulated logistic, sparse, and yeast.

python -m benchmarks.regression_studies [--yeast yeast.csv] [--studies logistic sparse yeast splits]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import special

import otstan
from otstan.stan import open_model

PROGRAM = Path(__file__).resolve().parent.parent / "stan_models" / "logistic_regression.stan"
STUDIES = ("logistic", "sparse", "yeast", "splits")
# The paper's settings.
OBSERVATIONS, CORRELATIONS, PRIOR_SD = 1000, (0.1, 0.3, 0.5, 0.7, 0.9), 10.0
SPARSE_BETA, SPARSE_CORRELATION = np.array([2.0, 0, 4, 0, 3, 0, -1, 0, 1, 0]), 0.5
SCREENING_CORRELATION, TRAINING_SHARE, TAILS = 0.1, 0.7, (0.025, 0.975)
# Each round draws this multiple of the effective draws that it still lacks.
MARGIN = 1.05
NEW_POINTS, CHAINS, NEWTON_STEPS, BLOCK = 100, 4, 25, 256


def predictors(rng, count, dim, correlation):
    covariance = correlation ** abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    return rng.multivariate_normal(np.zeros(dim), covariance, count, method="cholesky")


def stan_data(x, y):
    return {"N": len(x), "K": x.shape[1], "X": x, "y": y.astype(int)}


def simulate(rng, beta, correlation):
    x = predictors(rng, OBSERVATIONS, len(beta), correlation)
    return stan_data(x, rng.random(len(x)) < special.expit(x @ beta))


def read_yeast(path):
    """The terms' names, the design with its intercept, and Class1."""
    table = pd.read_csv(path)
    covariates = table.filter(regex=r"^Att\d+$")
    kept = covariates.loc[:, covariates.corrwith(table["Class1"]).abs() >= SCREENING_CORRELATION]
    design = np.column_stack([np.ones(len(kept)), kept])
    return np.array(["Intercept", *kept.columns]), design, table["Class1"].to_numpy()


def nuts(data, draws, seed):
    options = {"chains": CHAINS, "iter_warmup": 500, "iter_sampling": draws // CHAINS}
    chains = open_model(PROGRAM, data).nuts(seed, {**options, "metric": "dense_e"})
    return chains.points.reshape(-1, data["K"])


def own_draws(fit, draws, seed):
    """Straight from the map, as in the paper, whatever their verdict."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", otstan.OtstanWarning)
        return fit.sample(draws, seed=seed, correct=False).stan_variable("beta")


def effective_draws(fit, effective, seed):
    """The default draws, in independent samples that are worth this many together."""
    samples, size = [], 0.0
    while size < effective:
        count = int(MARGIN * (effective - size)) + BLOCK
        samples.append(fit.sample(count, seed=1000 * seed + len(samples), progress=False))
        size += samples[-1].diagnose().ess
    return np.vstack([sample.stan_variable("beta") for sample in samples])


def intervals(draws):
    return np.quantile(draws, TAILS, axis=0)


def difference_ratio(reference, other):
    """The length of the symmetric difference of two intervals, over the reference's length."""
    shared = (np.minimum(reference[1], other[1]) - np.maximum(reference[0], other[0])).clip(0)
    length = reference[1] - reference[0]
    return (length + other[1] - other[0] - 2 * shared) / length


def excludes_zero(bounds):
    return (bounds[0] > 0) | (bounds[1] < 0)


def importance_intervals(data, effective, seed):
    """Exact intervals by weighting Laplace's approximation, with neither Stan nor otstan.

    It stands in for NUTS where a hundred long runs would take hours.
    """
    x, y, dim = data["X"], data["y"], data["K"]
    mode = np.zeros(dim)
    for _ in range(NEWTON_STEPS):
        p = special.expit(x @ mode)
        precision = (x.T * p * (1 - p)) @ x + np.eye(dim) / PRIOR_SD**2
        mode += np.linalg.solve(precision, x.T @ (y - p) - mode / PRIOR_SD**2)
    covariance = np.linalg.inv(precision)
    # The first-order effect of skewness on the mean, which evens out the weights.
    leverage = ((x @ covariance) * x).sum(1)
    center = mode - covariance @ x.T @ (p * (1 - p) * (1 - 2 * p) * leverage) / 2
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(covariance)
    against = torch.from_numpy((x * (1 - 2 * y)[:, None]).T).float()
    draws, logs, size = np.empty((0, dim)), np.empty(0), 0.0
    while size < effective:
        z = rng.standard_normal((int(MARGIN * (effective - size)) + BLOCK, dim))
        beta = center + z @ root.T
        blocks = torch.from_numpy(beta).float().split(BLOCK)
        losses = torch.cat([(b @ against).exp_().add_(1).log_().sum(1) for b in blocks]).numpy()
        fresh = ((z**2).sum(1) - (beta**2).sum(1) / PRIOR_SD**2) / 2 - losses
        draws, logs = np.vstack([draws, beta]), np.append(logs, fresh)
        weights = special.softmax(logs)
        size = 1 / (weights**2).sum()
    orders = np.ascontiguousarray(draws.T).argsort(1)
    places = [order[weights[order].cumsum().searchsorted(TAILS)] for order in orders]
    return draws[np.transpose(places), np.arange(dim)]


def scores(reference, draws, new):
    """Interval ratio, prediction interval ratio, and the mean standardised marginal W2."""
    chances = (intervals(special.expit(beta @ new.T)) for beta in (reference, draws))
    gaps = (np.sort(reference, axis=0) - np.sort(draws, axis=0)) / reference.std(0)
    return {
        "interval ratio": difference_ratio(intervals(reference), intervals(draws)).mean(),
        "prediction ratio": difference_ratio(*chances).mean(),
        "W2": np.sqrt((gaps**2).mean(0)).mean(),
    }


def logistic_study(repeats, draws):
    rows = []
    for index, correlation in enumerate(CORRELATIONS):
        for seed in range(1, repeats + 1):
            rng = np.random.default_rng([index, seed])
            data = simulate(rng, rng.uniform(-1, 1, len(SPARSE_BETA)), correlation)
            new = predictors(rng, NEW_POINTS, data["K"], correlation)
            reference, again = np.split(nuts(data, 2 * draws, seed), 2)
            found = {"NUTS (floor)": again}
            for family in ("affine", "convex"):
                fit = otstan.fit(PROGRAM, data, seed=seed, family=family, progress=False)
                found[family] = own_draws(fit, draws, seed)
            rows += [
                {"correlation": correlation, "sampler": name, **scores(reference, beta, new)}
                for name, beta in found.items()
            ]
    print(f"Against NUTS, {draws:,} draws each, mean of {repeats} data sets")
    table = pd.DataFrame(rows).groupby(["correlation", "sampler"], sort=False).mean()
    print(table.unstack(sort=False).round(3).to_string())


def sparse_study():
    data = simulate(np.random.default_rng(1), SPARSE_BETA, SPARSE_CORRELATION)
    fit = otstan.fit(PROGRAM, data, seed=1, progress=False)
    boxes = {m: fit.simultaneous_intervals(method=m) for m in ("calibrated", "region")}
    print(pd.concat(boxes, axis=1).round(2).to_string())
    for method, box in boxes.items():
        holds = ~excludes_zero(box.to_numpy().T)
        print(f"{method}: {holds[SPARSE_BETA == 0].sum()} of the 5 zeros' intervals hold 0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", otstan.OtstanWarning)
        log_p = fit.p_value({"beta": 0 * SPARSE_BETA}, log=True)
    print(f"log10 p(beta = 0) = {log_p / np.log(10):.0f}, an extrapolation; the paper has < -15.7")


def yeast_study(path, draws):
    names, x, y = read_yeast(path)
    data = stan_data(x, y)
    reference = intervals(nuts(data, draws, seed=1))
    significant = excludes_zero(reference)
    fit = otstan.fit(PROGRAM, data, seed=1, progress=False)
    print(f"NUTS, {draws:,} draws, finds {significant.sum()} terms: {' '.join(names[significant])}")
    found = {
        "otstan": intervals(fit.sample(draws, seed=1, progress=False).stan_variable("beta")),
        "the map alone": intervals(own_draws(fit, draws, seed=1)),
        "importance (floor)": importance_intervals(data, draws, seed=1),
    }
    for name, bounds in found.items():
        ratio = difference_ratio(reference, bounds)[significant].mean()
        differing = " ".join(names[excludes_zero(bounds) != significant]) or "none"
        print(f"{name:<20} interval ratio {ratio:.4f}; terms that differ: {differing}")
    for method in ("calibrated", "region"):
        clear = excludes_zero(fit.simultaneous_intervals(method=method).to_numpy().T)
        print(f"The {method} box excludes 0 for {clear.sum()}: {' '.join(names[clear])}")


def splits_study(path, splits, draws, reference):
    _, x, y = read_yeast(path)
    rows = []
    for seed in range(1, splits + 1):
        order = np.random.default_rng(seed).permutation(len(y))
        train, test = np.split(order, [round(TRAINING_SHARE * len(y))])
        data = stan_data(x[train], y[train])
        if reference == "nuts":
            wanted = excludes_zero(intervals(nuts(data, draws, seed)))
        else:
            wanted = excludes_zero(importance_intervals(data, draws, seed))
        fit = otstan.fit(PROGRAM, data, seed=seed, progress=False)
        chances = special.expit(x[test] @ fit.stan_variable("beta").T).mean(1)
        row = {
            "selected by the reference": wanted.sum(),
            "test accuracy": ((chances > 0.5) == y[test]).mean(),
        }
        found = {
            "otstan": effective_draws(fit, draws, seed),
            "the map alone": own_draws(fit, draws, seed),
        }
        for name, beta in found.items():
            chosen = excludes_zero(intervals(beta))
            row[f"under-selected, {name}"] = (wanted & ~chosen).sum()
            row[f"over-selected, {name}"] = (chosen & ~wanted).sum()
        rows.append(row)
    print(f"Against {reference}, {draws:,} effective draws each, over {splits} splits")
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.round(4).to_string())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--yeast", type=Path, help="a CSV file with columns Att1, … and Class1")
    parser.add_argument("--repeats", type=int, default=3, help="data sets for each correlation")
    parser.add_argument("--logistic-draws", type=int, default=10_000)
    parser.add_argument("--yeast-draws", type=int, default=100_000)
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--reference", choices=("importance", "nuts"), default="importance")
    given = parser.parse_args(argv)
    if given.yeast and not given.yeast.is_file():
        parser.error(f"there is no file {given.yeast}")
    for study in given.studies:
        print(f"\n### {study}\n", flush=True)
        if study == "logistic":
            logistic_study(given.repeats, given.logistic_draws // CHAINS * CHAINS)
        elif study == "sparse":
            sparse_study()
        elif given.yeast is None:
            print("Skipped: give the data file with --yeast.")
        elif study == "yeast":
            yeast_study(given.yeast, given.yeast_draws)
        else:
            splits_study(given.yeast, given.splits, given.yeast_draws, given.reference)


if __name__ == "__main__":
    main()
