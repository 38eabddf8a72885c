"""Posteriors whose exact draws are known, fitted once."""

from types import SimpleNamespace

import numpy as np
import pytest

import otstan

# With the 50,000 draws that calibrate a fit, 0.01 is then 3.3 standard errors at the level 0.5.
EXACT_DRAWS = 60_000

GAUSSIAN = """
data { int D; vector[D] mean; matrix[D, D] covariance; }
parameters { vector[D] x; }
model { x ~ multi_normal(mean, covariance); }
"""
SKEWED = """
data { real top; }
parameters { real<lower=0> sigma; real<lower=0, upper=top> p; simplex[3] w; }
transformed parameters { real variance = square(sigma); real gap = square(sigma - 2); }
model { sigma ~ gamma(2, 1); p / top ~ beta(2, 5); w ~ dirichlet([2, 3, 4]'); }
generated quantities { real y = normal_rng(0, sigma); int k = poisson_rng(sigma); }
"""
TWO_MODES = """
parameters { real a; real b; real<lower=0> s; }
model {
  target += log_mix(0.3, normal_lpdf(a | -5, 1) + normal_lpdf(b | -4, 0.7),
                    normal_lpdf(a | 4, 1.5) + normal_lpdf(b | 4, 1));
  s ~ lognormal(0, 0.5);
}
"""


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    def write(text):
        path = tmp_path_factory.mktemp("program") / "model.stan"
        path.write_text(text)
        return path

    return write


@pytest.fixture(scope="session")
def gaussian(program):
    mean = np.array([1.0, -2.0, 30.0])
    covariance = np.array([[1.0, 1.2, -0.05], [1.2, 4.0, 0.0], [-0.05, 0.0, 0.01]])
    path = program(GAUSSIAN)
    fit = otstan.fit(path, {"D": 3, "mean": mean, "covariance": covariance}, seed=1, progress=False)
    exact = {"x": np.random.default_rng(1).multivariate_normal(mean, covariance, EXACT_DRAWS)}
    return SimpleNamespace(fit=fit, exact=exact, mean=mean, covariance=covariance, path=path)


@pytest.fixture(scope="session")
def skewed(program):
    rng = np.random.default_rng(2)
    sigma = rng.gamma(2, size=EXACT_DRAWS)
    exact = {
        "sigma": sigma,
        "p": 3 * rng.beta(2, 5, EXACT_DRAWS),
        "w": rng.dirichlet([2, 3, 4], EXACT_DRAWS),
    }
    derived = {"variance": sigma**2, "gap": (sigma - 2) ** 2, "y": rng.normal(0, sigma)}
    fit = otstan.fit(program(SKEWED), {"top": 3}, seed=1, progress=False)
    return SimpleNamespace(fit=fit, exact=exact, derived=derived)


@pytest.fixture(scope="session")
def two_modes(program):
    rng = np.random.default_rng(3)
    first, z = rng.random(EXACT_DRAWS) < 0.3, rng.normal(size=(3, EXACT_DRAWS))
    exact = {
        "a": np.where(first, -5 + z[0], 4 + 1.5 * z[0]),
        "b": np.where(first, -4 + 0.7 * z[1], 4 + z[1]),
        "s": np.exp(0.5 * z[2]),
    }
    return SimpleNamespace(fit=otstan.fit(program(TWO_MODES), seed=1, progress=False), exact=exact)
