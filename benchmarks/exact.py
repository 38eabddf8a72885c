"""Simulated posteriors whose moments and evidence come from closed forms or quadrature."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special, stats

from benchmarks.harness import STAN_MODELS


@dataclass(frozen=True)
class Exact:
    program: str
    data: dict
    moments: dict[str, tuple[float, float]]
    """The mean and sd of each column."""
    log_evidence: float


def _named(name: str, mean: np.ndarray, variance: np.ndarray) -> dict:
    return {f"{name}[{k + 1}]": (mean[k], variance[k] ** 0.5) for k in range(len(mean))}


def _mixed(weights: np.ndarray, means: np.ndarray, variances: np.ndarray | float = 0) -> tuple:
    """The mean and variance of a mixture, whose components lie along the first axis."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)


def _quadrature(log_joint: np.ndarray, cell: float) -> tuple[np.ndarray, float]:
    return special.softmax(log_joint), special.logsumexp(log_joint) + np.log(cell)


def regression(rng: np.random.Generator) -> Exact:
    """Correlated predictors on scales from 0.1 to 100, with the conjugate prior."""
    program = """
    data { int N; int K; matrix[N, K] X; vector[N] y; }
    parameters { vector[K] beta; real<lower=0> variance; }
    model {
      variance ~ inv_gamma(3, 2);
      beta ~ normal(0, 5 * sqrt(variance));
      y ~ normal(X * beta, sqrt(variance));
    }"""
    n, k = 30, 4
    x = (rng.normal(size=(n, k)) + 2 * rng.normal(size=(n, 1))) * np.logspace(-1, 2, k)
    y = rng.normal(x @ rng.normal(size=k), 1)
    covariance = np.linalg.inv(x.T @ x + np.eye(k) / 25)
    mean = covariance @ x.T @ y
    variance = stats.invgamma(3 + n / 2, scale=2 + y @ (y - x @ mean) / 2)
    moments = _named("beta", mean, variance.mean() * covariance.diagonal())
    moments["variance"] = variance.mean(), variance.std()
    marginal = stats.multivariate_t(np.zeros(n), 2 / 3 * (np.eye(n) + 25 * x @ x.T), df=6)
    return Exact(program, {"N": n, "K": k, "X": x, "y": y}, moments, marginal.logpdf(y))


def shares(rng: np.random.Generator) -> Exact:
    """A simplex with rare categories, whose shares pile up at zero."""
    program = """
    data { int K; array[K] int counts; }
    parameters { simplex[K] share; }
    model { share ~ dirichlet(rep_vector(1, K)); counts ~ multinomial(share); }"""
    counts = rng.multinomial(25, [0.6, 0.3, 0.08, 0.02])
    posterior = stats.dirichlet(counts + 1)
    moments = _named("share", posterior.mean(), posterior.var())
    # Every table of counts is equally likely.
    return Exact(program, {"K": 4, "counts": counts}, moments, -np.log(special.comb(25 + 3, 3)))


def logistic(rng: np.random.Generator) -> Exact:
    """Few observations, so the posterior is skewed."""
    x = np.column_stack([np.ones(20), rng.normal(size=20)])
    y = (rng.logistic(size=20) < x @ [0.5, 2]).astype(int)
    axis, step = np.linspace(-50, 50, 501, retstep=True)
    beta = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    joint = special.log_expit(beta @ x.T * (2 * y - 1)).sum(1)
    weights, evidence = _quadrature(joint + stats.norm.logpdf(beta, 0, 10).sum(1), step**2)
    program = (STAN_MODELS / "logistic_regression.stan").read_text()
    data = {"N": 20, "K": 2, "X": x, "y": y}
    return Exact(program, data, _named("beta", *_mixed(weights, beta)), evidence)


def hierarchy(rng: np.random.Generator) -> Exact:
    """Group means with an unknown scale. Given the scale, all else is Gaussian."""
    program = """
    data { int J; vector[J] y; }
    parameters { real<lower=0> tau; vector[J] raw; }
    transformed parameters { vector[J] theta = tau * raw; }
    model { tau ~ normal(0, 2) T[0, ]; raw ~ std_normal(); y ~ normal(theta, 1); }"""
    y, step = rng.normal(0, 2**0.5, 6), 0.005
    tau = np.arange(step / 2, 20, step)
    total = 1 + tau[:, None] ** 2
    joint = stats.halfnorm.logpdf(tau, 0, 2) + stats.norm.logpdf(y, 0, total**0.5).sum(1)
    weights, evidence = _quadrature(joint, step)
    mean, variance = _mixed(weights, tau)
    moments = _named("theta", *_mixed(weights, (1 - 1 / total) * y, 1 - 1 / total))
    return Exact(program, {"J": 6, "y": y}, moments | {"tau": (mean, variance**0.5)}, evidence)


def two_roots(rng: np.random.Generator) -> Exact:
    """Only the square is observed, and the prior favours one of its two roots."""
    program = """
    data { int N; vector[N] y; }
    parameters { real root; }
    model { root ~ normal(1, 2); y ~ normal(square(root), 1); }"""
    y = rng.normal(4, 1, 5)
    root, step = np.linspace(-6, 6, 2401, retstep=True)
    joint = stats.norm.logpdf(root, 1, 2) + stats.norm.logpdf(y, root[:, None] ** 2).sum(1)
    weights, evidence = _quadrature(joint, step)
    mean, variance = _mixed(weights, root)
    return Exact(program, {"N": 5, "y": y}, {"root": (mean, variance**0.5)}, evidence)


def random_walk(rng: np.random.Generator) -> Exact:
    """Forty strongly correlated states."""
    program = """
    data { int N; vector[N] y; }
    parameters { vector[N] state; }
    model {
      state[1] ~ normal(0, 0.2);
      state[2:] ~ normal(state[:N - 1], 0.2);
      y ~ normal(state, 1);
    }
    """
    times = np.arange(1, 41)
    prior = 0.04 * np.minimum.outer(times, times)
    y = rng.normal(rng.normal(0, 0.2, 40).cumsum(), 1)
    covariance = np.linalg.solve(prior + np.eye(40), prior)
    moments = _named("state", covariance @ y, covariance.diagonal())
    evidence = stats.multivariate_normal(cov=prior + np.eye(40)).logpdf(y)
    return Exact(program, {"N": 40, "y": y}, moments, evidence)


SUITE: dict[str, Callable[[np.random.Generator], Exact]] = {
    make.__name__: make
    for make in (regression, shares, logistic, hierarchy, two_roots, random_walk)
}


def write_one(folder: Path, name: str) -> Exact:
    """Write NAME/model.stan, data.json and reference.csv, as the peer benchmark reads them."""
    exact, home = SUITE[name](np.random.default_rng(0)), folder / name
    home.mkdir(parents=True, exist_ok=True)
    (home / "model.stan").write_text(exact.program)
    (home / "data.json").write_text(json.dumps(exact.data, default=np.ndarray.tolist))
    rows = (f"{column},{mean:.8g},{sd:.8g}\n" for column, (mean, sd) in exact.moments.items())
    (home / "reference.csv").write_text("name,mean,sd\n" + "".join(rows))
    return exact


def write(folder: Path) -> Path:
    for name in SUITE:
        write_one(folder, name)
    return folder
