"""Generated quantities run only where the posterior has mass, and are checked there."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import otstan
from otstan.checks.audit import audit
from otstan.comparison.nuts import NutsDraws
from otstan.correction.weights import weigh
from otstan.job import running
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.mcmc import runner
from otstan.options import Options
from otstan.sampling.sampler import Attempt, Sampler
from otstan.stan import Program, StanDensity, open_model
from otstan.targets.density import Chains

# A standard normal has 2e-9 of its mass beyond this.
FAR = 6.0


def normal(generated="y = x", model=""):
    text = f"parameters {{ real x; }} model {{ x ~ std_normal(); {model} }}"
    return Program("model", f"{text} generated quantities {{ real {generated}; }}")


def gaussian(center, scale):
    return TransportMap.gaussian(*(torch.tensor(v).double() for v in ([center], [[scale]])))


def audited(program, transport):
    density, generator = open_model(program), torch.Generator().manual_seed(1)
    return audit(density, weigh(density, Defensive(transport), 16384, generator), 1)


def drawn(transport, correct=False):
    with running(open_model(normal()), Options(seed=1, correct=correct), progress=False) as job:
        attempt = Attempt(job, Sampler(transport, Defensive(transport), Mixture.of(transport)))
        attempt.examine()
        return attempt.by_mcmc() if correct else attempt.sampler.own(job)


@pytest.fixture
def reach(monkeypatch):
    """The largest |x| at which generated quantities have run."""
    seen, outputs = [0.0], StanDensity.outputs

    def spy(self, points, seed, generated=True):
        if generated and self.layout.generates:
            seen.append(float(points.abs().max()))
        return outputs(self, points, seed, generated)

    monkeypatch.setattr(StanDensity, "outputs", spy)
    return lambda: max(seen)


@pytest.mark.parametrize(("center", "scale"), [(0, 1), (0.2, 1.2), (0, 5), (40, 1)])
def test_the_audit_stays_near_the_mass(reach, center, scale):
    assert audited(normal(), gaussian(center, scale)).passes() == ((center, scale) == (0, 1))
    assert reach() < FAR


def test_the_audit_finds_a_bias_that_only_a_generated_quantity_shows():
    transport = gaussian(0, 1.03)
    assert audited(normal(), transport).passes()
    bias = audited(normal("y = x ^ 3"), transport)
    assert not bias.passes()
    # Leaving out the 2.5% of the variance that lies beyond 4 sd lowers the bias by a tenth.
    assert bias.sd_bias[1] == pytest.approx(1.03**3 - 1, abs=0.02)


def test_a_map_that_fills_a_hole_is_not_good():
    # The map puts 0.8% of its draws in the hole, and the posterior next to none.
    hole = "if (abs(x) < 0.01) target += -20;"
    bias = audited(normal("inside = abs(x) < 0.01", hole), gaussian(0, 1))
    assert max(bias.worst()) < 0.05 and not bias.passes()
    assert bias.stray == pytest.approx(0.008, abs=4 * (0.008 / 16384) ** 0.5)


def test_a_poor_maps_draws_keep_them_near_the_mass(reach):
    sample = drawn(gaussian(0, 4))
    x, y = sample.values.T
    assert sample.diagnosis.verdict == "unreliable" and reach() < FAR < abs(x).max()
    assert (y == x)[abs(x) < 4].all() and np.isnan(y[abs(x) > FAR]).all()


def test_a_stranded_chain_gets_none(reach, monkeypatch):
    run_chains = runner.run_chains

    def stranding(*arguments):
        run = run_chains(*arguments)
        run.points[0], run.values[0] = 30, -450
        return replace(run, rhat=1.2)

    monkeypatch.setattr(runner, "run_chains", stranding)
    x, y = drawn(gaussian(0, 1), correct=True).values.T
    assert reach() < FAR and (x == 30).any() and (np.isnan(y) == (x == 30)).all()


def test_a_stranded_chain_of_nuts_gets_none(reach):
    points = np.random.default_rng(1).normal(size=(4, 200, 1))
    points[0] += 30
    draws = NutsDraws(open_model(normal()), Chains(points, 0, 0, 0.0, "NUTS"), 1)
    assert reach() < FAR and np.isnan(draws.stan_variable("y")).sum() == 200


def test_the_budget_holds_and_the_warning_explains(reach):
    with pytest.warns(otstan.OtstanWarning) as said:
        fit = otstan.fit(normal(), max_evaluations=20, seed=1, progress=False)
    assert fit.evaluations <= 20 and reach() == 0
    assert any("near the posterior's mass" in str(warning.message) for warning in said)


def test_a_level_with_next_to_no_mass_gets_none(reach):
    text = """data { int k; } parameters { real x; }
    model { x ~ normal(20 * k, 1); target += -14 * k; } generated quantities { real y = x; }"""
    fit = otstan.fit(Program("model", text), discrete={"k": [0, 1]}, seed=1, progress=False)
    assert "2 have mass" in str(fit.diagnose()) and reach() < FAR
    assert (fit.stan_variable("y") == fit.stan_variable("x")).all()


# Stan's own starts, between -2 and 2, are among the points where this loop never ends.
ENDLESS = """
import sys, otstan
from otstan.stan import Program, open_model
program = Program("model", '''parameters { real x; } model { x ~ normal(70, 10); }
generated quantities { real y = normal_rng(x, 1); while (y < 20) y = normal_rng(x, 1); }''')
if sys.argv[1] == "fit":
    print(otstan.fit(program, seed=1).stan_variable("y").mean())
else:
    print(open_model(program).nuts(1, {"timeout": 60}, prefer_cmdstan=True).points.mean())
"""


@pytest.mark.parametrize("sampler", ["fit", "cmdstan"])
def test_a_loop_that_is_endless_far_away(sampler, request):
    if sampler == "cmdstan":
        request.getfixturevalue("cmdstan")
    command, root = [sys.executable, "-c", ENDLESS, sampler], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, timeout=300, check=True)
    # Either sampler gives at least 1,000 effective draws.
    assert abs(float(done.stdout) - 70) < 4 * 10 / 1000**0.5
