"""Posteriors with groups whose two components can trade places. Each order has half of the mass."""

import numpy as np
import pytest
import torch

import otstan
from otstan.job import running
from otstan.multilevel.choice import Multilevel
from otstan.multilevel.design import Summit, climb, summit
from otstan.multilevel.rivals import Smeared
from otstan.options import Options
from otstan.stan import open_model

DATA = "data { int N, J; array[N] int g; vector[N] x, y; }"
REGRESSIONS = """
parameters {{
  vector[2] m, b; vector<lower=0>[2] sigma; real<lower=0, upper=1> w; real<lower=0> tau;
  vector[J] a; {}
}}
model {{
  m ~ normal(0, 10); b ~ normal(0, 5); sigma ~ lognormal(0, 0.5); w ~ beta(4, 4);
  tau ~ std_normal(); a ~ normal(0, tau);
  for (n in 1:N) {{
    vector[2] terms = log([w, 1 - w]');
    for (k in 1:2) terms[k] += normal_lpdf(y[n] | m[k] + b[k] * x[n] + a[g[n]], sigma[k]);
    target += {};
  }}
}}"""
OWN_EFFECTS = """
parameters {
  vector[2] b; real<lower=0> sigma; real<lower=0, upper=1> w; vector<lower=0>[2] tau;
  matrix[J, 2] a;
}
model {
  b ~ normal(0, 10); sigma ~ lognormal(0, 0.5); w ~ beta(4, 4); tau ~ std_normal();
  for (k in 1:2) a[:, k] ~ normal(b[k], tau[k]);
  for (n in 1:N)
    target += log_mix(w, normal_lpdf(y[n] | a[g[n], 1], sigma),
                      normal_lpdf(y[n] | a[g[n], 2], sigma));
}"""
RATES = """
parameters { real absorbed, cleared, dose; real<lower=0> sigma, s, t; vector[J] up, down; }
transformed parameters { vector[2] b = [absorbed, cleared]'; }
model {
  b ~ normal(-1, 1.5); dose ~ normal(0, 3); sigma ~ std_normal(); [s, t] ~ normal(0, 0.5);
  up ~ normal(absorbed, s); down ~ normal(cleared, t);
  vector[N] p = exp(up[g]), q = exp(down[g]);
  y ~ normal(dose + log((exp(-q .* x) - exp(-p .* x)) ./ (p - q)), sigma);
}"""

DECAYS = """
parameters { vector[4] c; real<lower=0> sigma, tau; vector[J] a; }
transformed parameters { vector[2] b = c[{2, 4}]; }
model {
  c ~ normal([3, 0, 3, 0], 2); sigma ~ std_normal(); tau ~ std_normal(); a ~ normal(0, tau);
  y ~ normal(log(exp(c[1] - exp(c[2]) * x) + exp(c[3] - exp(c[4]) * x)) + a[g], sigma);
}"""
NON_CENTRED = """
parameters { real m; real<lower=0> tau; vector[J] z; }
model { [m, tau] ~ normal(0, 5); z ~ std_normal(); y ~ normal(m + tau * z[g], 1); }"""


def decays(rng, g):
    x = np.exp(rng.uniform(-3, 3, len(g)))
    mean = np.log(80 * np.exp(-3 * x) + 12 * np.exp(-x / 10)) + rng.normal(0, 0.3, g.max() + 1)[g]
    return x, rng.normal(mean, 0.1)


def regressions(rng, g):
    x, first = rng.normal(size=len(g)), rng.random(len(g)) < 0.3
    mean = np.where(first, 9 + 2 * x, 2 - x) + rng.normal(0, 0.8, g.max() + 1)[g]
    return x, rng.normal(mean, np.where(first, 1, 0.5))


def own_effects(rng, g):
    effects = rng.normal([1, 8], [0.5, 0.9], (g.max() + 1, 2))
    return 0.0 * g, rng.normal(effects[g, (rng.random(len(g)) < 0.4) * 1], 0.7)


def rates(rng, g):
    x = np.exp(rng.uniform(-2, 3, len(g)))
    p, q = np.exp(rng.normal([0.4, -2.3], [0.3, 0.2], (g.max() + 1, 2)))[g].T
    return x, rng.normal(2 + np.log((np.exp(-q * x) - np.exp(-p * x)) / (p - q)), 0.1)


CASES = {
    "summed by hand": (REGRESSIONS.format("", "log_sum_exp(terms)"), regressions, 12, 10),
    "labels": (REGRESSIONS.format("array[N] vector[2] z;", "z[n]' * terms"), regressions, 12, 10),
    "effects of their own": (OWN_EFFECTS, own_effects, 12, 20),
    "absorbed or cleared": (RATES, rates, 20, 10),
    "two decays": (DECAYS, decays, 14, 12),
}


def case(name, folder):
    code, simulate, groups, size = CASES[name]
    (folder / "m.stan").write_text(DATA + code)
    g = np.arange(groups * size) % groups
    x, y = simulate(np.random.default_rng(1), g)
    return folder / "m.stan", {"N": len(g), "J": groups, "g": g + 1, "x": x, "y": y}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["labels", "effects of their own", "absorbed or cleared"])
def test_both_orders_get_half_of_the_draws(tmp_path, name):
    options = {"labels": "z"} if name == "labels" else {}
    fit = otstan.fit(*case(name, tmp_path), seed=1, progress=False, **options)
    report, gaps = fit.diagnose(), fit.b[:, 0] - fit.b[:, 1]
    assert report.verdict != "unreliable"
    assert abs((gaps > 0).mean() - 0.5) < 4 * 0.5 / report.ess**0.5
    # Where each group takes its own side, the two means meet.
    assert np.quantile(abs(gaps), 0.01) > 2


@pytest.mark.parametrize("name", ["summed by hand", "absorbed or cleared"])
def test_the_smeared_density_has_its_gradient_and_its_inverse(tmp_path, name):
    with running(open_model(*case(name, tmp_path)), Options(seed=1), progress=False) as job:
        design = next(Multilevel(job, None)._maps(eager=True)).design
        mode = summit(design.marginal, design.parts[0].shared[:1]).gaussian
        smeared = Smeared(job, design, mode)
        point, way = torch.randn(2, 1, smeared.dim, generator=job.generator, dtype=torch.float64)
        slope = smeared.evaluate(point, gradient=True)[1] @ way[0]
        rise = smeared(point + 1e-5 * way) - smeared(point - 1e-5 * way)
        torch.testing.assert_close(slope, rise / 2e-5, rtol=1e-5, atol=1e-5)
        whole = design.grouping.place(*smeared.parts(point))
        torch.testing.assert_close(smeared.recalled(whole), point)


@pytest.mark.slow
def test_a_second_look_at_a_level_loses_none_of_its_modes(tmp_path):
    path, data = case("two decays", tmp_path)
    path.write_text(path.read_text().replace("int N, J;", "int N, J, k;"))
    fit = otstan.fit(path, data, discrete={"k": range(5)}, draws=1000, seed=2, progress=False)
    report = fit.diagnose()
    assert report.verdict != "unreliable"
    shares = [((fit.k == k) & (fit.b[:, 0] < fit.b[:, 1])).mean() for k in range(5)]
    np.testing.assert_allclose(shares, 0.1, atol=4 * 0.3 / report.ess**0.5)


@pytest.mark.parametrize("depth", [6, 9])
def test_an_ascent_that_stalls_down_a_log_scale_is_no_other_mode(tmp_path, monkeypatch, depth):
    def stalled(marginal, starts, covariance, brief):
        runs = climb(marginal, starts, covariance, 0)
        return Summit(None, float(runs.values), False, runs)

    monkeypatch.setattr("otstan.multilevel.rivals.summit", stalled)
    (tmp_path / "m.stan").write_text(DATA + NON_CENTRED)
    rng, g = np.random.default_rng(1), np.arange(1200) % 300
    y = rng.normal(rng.normal(0, 0.5, 300)[g], 1)
    data = {"N": len(g), "J": 300, "g": g + 1, "x": 0 * y, "y": y}
    end = torch.tensor([y.mean(), -depth, *np.zeros(300)])
    monkeypatch.setattr("otstan.multilevel.rivals._ends", lambda *_: [(end, True)])
    with running(open_model(tmp_path / "m.stan", data), Options(seed=1), progress=False) as job:
        multilevel = Multilevel(job, None)
        assert multilevel.best(eager=False).convincing and not multilevel.leads
