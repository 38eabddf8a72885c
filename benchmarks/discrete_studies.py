"""Discrete parameters against exact answers, and the paper's mixture study.

python -m benchmarks.discrete_studies [exact] [mixture] [scaling] [--datasets 20]
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import multivariate_normal, norm

import otstan

MODELS = Path(__file__).resolve().parent.parent / "stan_models"
STUDIES = ("exact", "mixture", "scaling")
# The paper's sizes.
DRAWS, OBSERVATIONS, CLUSTERS, SEPARATIONS = 1000, 300, 3, (2, 4, 6)
PRIOR_SD = 10.0
# At a separation of 2 the Gibbs sampler's autocorrelation time is about 30 sweeps.
GIBBS_CHAINS, GIBBS_BURN_IN, GIBBS_STRIDE = 50, 300, 40


def change_point(periods=101, seed=0):
    """Data, each level's log evidence, and the gamma shapes and rates at each level."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.where(np.arange(periods) < 0.4 * periods, 3.0, 1.5))
    early, length = np.cumsum(y)[:-1], np.arange(1, periods)
    shapes, rates = 2 + np.array([early, y.sum() - early]), 1 + np.array([length, periods - length])
    evidence = (gammaln(shapes) - shapes * np.log(rates)).sum(0) - gammaln(y + 1).sum()
    return {"N": periods, "y": y}, evidence, shapes, rates


def linear_model(X, y, sigma):
    """The log evidence and the posterior's mean and covariance, under N(0, 1) coefficients."""
    covariance = np.linalg.inv(X.T @ X / sigma**2 + np.eye(X.shape[1]))
    evidence = multivariate_normal(cov=X @ X.T + sigma**2 * np.eye(len(y))).logpdf(y)
    return evidence, covariance @ X.T @ y / sigma**2, covariance


def model_choice(seed=0):
    """Data, and `linear_model` for each number of terms."""
    x = np.linspace(-1, 1, 20)
    y = 0.3 + 0.5 * x + 0.5 * x**2 + 0.5 * np.random.default_rng(seed).normal(size=len(x))
    powers = x[:, None] ** np.arange(3)
    exact = [linear_model(powers * (np.arange(3) < terms), y, 0.5) for terms in (1, 2, 3)]
    return {"N": len(x), "x": x, "y": y, "sigma": 0.5}, exact


def spike_and_slab(covariates=10, seed=0):
    """Data with correlated covariates, and the inclusion probabilities by enumeration."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, covariates)) + 0.7 * rng.normal(size=(50, 1))
    y = X[:, :4] @ [1.0, -0.5, 0.3, 0.25] + rng.normal(size=50)
    subsets = np.array(list(itertools.product((0, 1), repeat=covariates)))
    weights = softmax([linear_model(X * subset, y, 1.0)[0] for subset in subsets])
    data = {"N": 50, "P": covariates, "X": X, "y": y, "sigma": 1.0, "inclusion": 0.5}
    return data, weights @ subsets


def forward_backward(emissions, transition):
    """The log likelihood and state probabilities from (..., periods, states) log emissions."""
    with np.errstate(divide="ignore"):
        moves = np.log(transition)
    before, after = emissions - np.log(len(moves)), np.zeros_like(emissions)
    for t in range(1, emissions.shape[-2]):
        before[..., t, :] = (
            logsumexp(before[..., t - 1, :, None] + moves, -2) + emissions[..., t, :]
        )
        ahead = after[..., -t, :] + emissions[..., -t, :]
        after[..., -t - 1, :] = logsumexp(moves + ahead[..., None, :], -1)
    return logsumexp(before[..., -1, :], -1), softmax(before + after, -1)


def hidden_states(periods=100, seed=0):
    """Data, and the state probabilities by forward-backward over a grid of the two means."""
    rng = np.random.default_rng(seed)
    transition = np.array([[0.95, 0.05], [0.05, 0.95]])
    states = np.cumsum(rng.random(periods) < 0.05) % 2
    y = rng.normal(1.6 * states - 0.8)
    axis = np.arange(-10, 10, 0.1)
    grid = np.array(list(itertools.combinations_with_replacement(axis, 2)))
    likelihood, shares = forward_backward(norm.logpdf(y[:, None], grid[:, None]), transition)
    # The trapezoid rule counts the edge mu[1] = mu[2] half.
    edge = np.log(np.where(grid[:, 0] == grid[:, 1], 0.5, 1))
    weights = softmax(likelihood + norm.logpdf(grid, 0, 3).sum(1) + edge)
    data = {"N": periods, "K": 2, "y": y, "transition": transition}
    return data, np.tensordot(weights, shares, 1)


def mixture(separation, observations=OBSERVATIONS, seed=0):
    """Data, and the true means."""
    rng = np.random.default_rng(seed)
    means = separation * np.array([[-0.5, 0], [0, 1], [0.5, 0]])
    y = means[rng.integers(CLUSTERS, size=observations)] + rng.normal(size=(observations, 2))
    return {"N": observations, "K": CLUSTERS, "D": 2, "y": y}, means


def gibbs(y, means, draws, rng, stride=GIBBS_STRIDE):
    """Means and labels from the mixture's conjugate Gibbs sampler, started at `means`."""
    m, kept = np.tile(means, (GIBBS_CHAINS, 1, 1)), []
    for sweep in range(1, GIBBS_BURN_IN + stride * draws // GIBBS_CHAINS + 1):
        weights = np.exp(m @ y.T - (m**2).sum(2, keepdims=True) / 2).cumsum(1)
        labels = (weights < weights[:, -1:] * rng.random((GIBBS_CHAINS, 1, len(y)))).sum(1)
        members = (labels[:, None] == np.arange(len(means))[:, None]).astype(float)
        precision = members.sum(2, keepdims=True) + PRIOR_SD**-2
        m = members @ y / precision + rng.normal(size=m.shape) / np.sqrt(precision)
        if sweep > GIBBS_BURN_IN and (sweep - GIBBS_BURN_IN) % stride == 0:
            kept.append((m, labels))
    return tuple(np.concatenate(column) for column in zip(*kept, strict=True))


def relabelled(m, labels, means):
    """Each draw under the permutation that puts its means nearest to `means`."""
    orders = np.array(list(itertools.permutations(range(len(means)))))
    best = orders[((m[:, orders] - means) ** 2).sum((2, 3)).argmin(1)]
    return m[np.arange(len(m))[:, None], best], np.take_along_axis(best.argsort(1), labels, 1)


def shares(labels, levels):
    return np.stack([(labels == level).mean(0) for level in levels], axis=-1)


def distances(first, second):
    """The mean total variation of the labels, and the W2 of each cluster's mean."""
    levels = range(first[0].shape[1])
    result = [np.abs(shares(first[1], levels) - shares(second[1], levels)).sum(1).mean() / 2]
    for k in levels:
        costs = cdist(first[0][:, k], second[0][:, k], "sqeuclidean")
        result.append(np.sqrt(costs[linear_sum_assignment(costs)].mean()))
    return result


def timed(program, data, **options):
    began = time.process_time()
    fit = otstan.fit(MODELS / program, data, progress=False, threads=1, **options)
    return fit, time.process_time() - began


def exact_study():
    print("| Program | Verdict | Error | The map's own | Evaluations | CPU seconds |")

    def row(title, program, data, name, truth, error, **options):
        fit, seconds = timed(program, data, seed=1, **options)
        own = fit.sample(100_000, seed=1, correct=False, progress=False)
        levels = range(1, truth.shape[-1] + 1)
        a, b = (error(np.abs(shares(d.stan_variable(name), levels) - truth)) for d in (fit, own))
        verdict = fit.diagnose().verdict
        print(f"| {title} | {verdict} | {a:.4f} | {b:.4f} | {fit.evaluations:,} | {seconds:.1f} |")

    def variation(gaps):
        return gaps.sum() / 2

    data, evidence, *_ = change_point()
    levels = {"change": otstan.Ordinal(range(1, data["N"]))}
    truth = softmax(evidence)
    row("Change point", "change_point.stan", data, "change", truth, variation, discrete=levels)
    data, exact = model_choice()
    truth = softmax([item[0] for item in exact])
    for scale in (None, 100, 1, 0.01):
        levels = {"terms": otstan.Nominal([1, 2, 3], scale=scale)}
        title = f"Model choice, scale {scale}"
        row(title, "model_choice.stan", data, "terms", truth, variation, discrete=levels)
    data, truth = hidden_states()
    row("Hidden states", "hidden_states.stan", data, "z", truth, np.max, labels="z")
    data, included = spike_and_slab()
    truth = np.stack([1 - included, included], axis=1)
    row("Spike and slab", "spike_and_slab.stan", data, "z", truth, np.max, labels="z")


def mixture_study(datasets, separations):
    print("| Δ | Draws | Labels | W2 m1 | W2 m2 | W2 m3 |")
    for separation in separations:
        rows = []
        for seed in range(datasets):
            data, means = mixture(separation, seed=seed)
            rng = np.random.default_rng([seed, 1])
            stride = GIBBS_STRIDE if separation < 4 else GIBBS_STRIDE // 8
            reference, again = (
                relabelled(*gibbs(data["y"], means, DRAWS, rng, stride), means) for _ in range(2)
            )
            options = {"labels": "z", "correct": False, "draws": DRAWS, "seed": seed}
            fit = timed("mixture_labels.stan", data, **options)[0]
            own = relabelled(fit.stan_variable("m"), fit.stan_variable("z") - 1, means)
            rows.append([distances(own, reference), distances(again, reference)])
        for title, row in zip(("map", "floor"), np.mean(rows, axis=0), strict=True):
            print(f"| {separation} | {title} | {' | '.join(f'{x:.4f}' for x in row)} |", flush=True)


def _cost(observations):
    """CPU seconds, and the growth of peak memory in MB, of one default fit in a fresh process."""
    warnings.simplefilter("ignore", otstan.OtstanWarning)
    timed("mixture_labels.stan", mixture(4, 30)[0], labels="z", seed=1, max_evaluations=2000)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    fit, seconds = timed("mixture_labels.stan", mixture(4, observations)[0], labels="z", seed=1)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, grown / 1024, fit.diagnose().verdict


def scaling_study():
    print("| Observations | CPU seconds | Added MB | Verdict |")
    costs = []
    for observations in (OBSERVATIONS, 10 * OBSERVATIONS):
        # A spawned process would inherit this one's peak memory as its own.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            seconds, memory, verdict = pool.apply(_cost, (observations,))
        costs.append((seconds, memory))
        print(f"| {observations:,} | {seconds:.1f} | {memory:.0f} | {verdict} |", flush=True)
    print("| Ratio | {:.1f} | {:.1f} | |".format(*np.divide(costs[1], costs[0])))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--datasets", type=int, default=20)
    parser.add_argument("--separations", type=int, nargs="+", default=SEPARATIONS)
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    chosen = arguments.studies or STUDIES
    with warnings.catch_warnings():
        # The map's own draws are measured here whatever their verdict.
        warnings.simplefilter("ignore", otstan.OtstanWarning)
        if "exact" in chosen:
            exact_study()
        if "mixture" in chosen:
            mixture_study(arguments.datasets, arguments.separations)
        if "scaling" in chosen:
            scaling_study()


if __name__ == "__main__":
    main()
