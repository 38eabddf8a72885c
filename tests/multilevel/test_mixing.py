"""Modes that need several coefficients to move at once, in a program that mixes densities."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from otstan.job import running
from otstan.multilevel.choice import Multilevel
from otstan.multilevel.given import Given
from otstan.options import Options
from otstan.stan import open_model

pytestmark = pytest.mark.slow

REGRESSION = """
data {{ int N, J; vector[N] y; matrix[N, 2] X; matrix[N, J] Z; vector[2] at; real width, odds; }}
parameters {{ vector[2] b; real<lower=0> tau; vector[J] z; }}
model {{
  target += log_sum_exp(normal_lpdf(b | 0, 5), odds + normal_lpdf(b | at, width));
  tau ~ lognormal(0, 0.5);
  {}
}}"""
CENTRED = "z ~ normal(0, tau); y ~ normal(X * b + Z * z, 0.5);"
NONCENTRED = "z ~ std_normal(); y ~ normal(X * b + tau * Z * z, 0.5);"
WEIGHT = 0.4


def regression(coupled):
    """Data whose narrow prior component, 9 sd away along a diagonal, has `WEIGHT` of the mass."""
    rng, count = np.random.default_rng(1), 40
    X = np.column_stack([np.ones(count), rng.normal(size=count)])
    Z = rng.normal(size=(count, 20)) / 4 if coupled else np.eye(count)
    y = X @ [1, -1] + Z @ rng.normal(size=Z.shape[1]) + rng.normal(0, 0.5, count)
    noise = Z @ Z.T + np.eye(count) / 4
    covariance = np.linalg.inv(X.T @ np.linalg.solve(noise, X))
    sd = np.sqrt(covariance.diagonal())
    at, width = covariance @ X.T @ np.linalg.solve(noise, y) + [6.4, -6.4] * sd, 0.3 * sd.mean()

    def log_evidence(mean, spread):
        fixed = spread**2 * X @ X.T + np.eye(count) / 4
        terms = [
            stats.multivariate_normal.logpdf(y, X @ mean, fixed + np.exp(2 * log_tau) * Z @ Z.T)
            + stats.norm.logpdf(log_tau, 0, 0.5)
            for log_tau in np.linspace(-3, 4, 141)
        ]
        return special.logsumexp(terms)

    odds = special.logit(WEIGHT) + log_evidence(0 * at, 5) - log_evidence(at, width)
    return dict(N=count, J=Z.shape[1], y=y, X=X, Z=Z, at=at, width=width, odds=odds)


@pytest.mark.parametrize("groups", [CENTRED, NONCENTRED], ids=["centred", "non-centred"])
@pytest.mark.parametrize("coupled", [False, True], ids=["of globals", "of coupled locals"])
def test_a_mode_off_every_axis_gets_its_weight(tmp_path, coupled, groups):
    (tmp_path / "m.stan").write_text(REGRESSION.format(groups))
    data = regression(coupled)
    fit = otstan.fit(tmp_path / "m.stan", data, seed=2, progress=False)
    odds = stats.norm.logpdf(fit.b, data["at"], data["width"]) - stats.norm.logpdf(fit.b, 0, 5)
    report, share = fit.diagnose(), special.expit(data["odds"] + odds.sum(1)).mean()
    assert report.verdict != "unreliable"
    assert abs(share - WEIGHT) < 4 * np.sqrt(WEIGHT * (1 - WEIGHT) / report.ess)


def test_switched_labels_are_met_though_a_global_must_switch_too(tmp_path):
    """With crossed effects the means are locals, and the weight is a global."""
    (tmp_path / "m.stan").write_text("""
    data { vector[200] y; array[200] int g, h; }
    parameters {
      vector[2] m; real<lower=0, upper=1> p; real<lower=0> s, t; vector[12] z; vector[10] w;
    }
    model {
      vector[200] e = y - s * z[g] - t * w[h];
      m ~ normal(0, 3); s ~ normal(0, 1); t ~ normal(0, 1); z ~ std_normal(); w ~ std_normal();
      for (n in 1:200)
        target += log_mix(p, normal_lpdf(e[n] | m[1], 0.8), normal_lpdf(e[n] | m[2], 0.8));
    }""")
    rng = np.random.default_rng(1)
    g, h = rng.integers(12, size=200), rng.integers(10, size=200)
    y = rng.choice([1, 5], 200, p=[0.2, 0.8]) + rng.normal(0, 0.8, 200)
    y += rng.normal(0, 0.5, 12)[g] + rng.normal(0, 0.5, 10)[h]
    density = open_model(tmp_path / "m.stan", {"y": y, "g": g + 1, "h": h + 1})
    with running(density, Options(seed=1), progress=False) as job:
        multilevel = Multilevel(job, None)
        multilevel.best(eager=False)
    starts = torch.cat(multilevel.starts)
    assert set((starts[:, 0] < starts[:, 1]).tolist()) == {False, True}


def test_a_larger_search_reaches_the_coupled_locals(tmp_path):
    (tmp_path / "m.stan").write_text(REGRESSION.format(CENTRED))
    costs = []
    for search in (None, 2000):
        density = open_model(tmp_path / "m.stan", regression(coupled=True))
        tau = torch.arange(density.dim)[density.unconstrained_slice("tau")]
        with running(density, Options(seed=1, search=search), progress=False) as job:
            Given(job, tau, torch.zeros(density.dim, dtype=torch.float64)).peaks()
        costs.append(density.evaluations)
    assert costs[1] > costs[0]
