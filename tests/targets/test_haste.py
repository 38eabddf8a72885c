"""A limit on an ODE solver's steps holds in every density that is derived from the program."""

import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from otstan.discrete.declarations import Embedding, Labels
from otstan.discrete.labels import Given, LabelDensity
from otstan.discrete.levels import Conditional, LevelDensity
from otstan.discrete.summed import Summed
from otstan.errors import ArgumentError
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.mcmc.kernel import Changed
from otstan.stan import Program, engines, open_model
from otstan.training.modes import Share

DECAY = "functions { vector decay(real t, vector y, real k) { return -k * y; } }"
SOLVED = "target += ode_rk45(decay, [1.0]', 0, {1.0}, k)[1, 1];"
# An explicit solver needs about k / 3 steps.
RATES = torch.tensor([[0.5], [20.0 * engines.HASTY_STEPS]], dtype=torch.float64)
FIRST = torch.zeros(1, 1, dtype=torch.long)


def opened(data="", parameters="", given=None):
    text = f"{DECAY} data {{ {data} }} parameters {{ {parameters} real k; }} model {{ {SOLVED} }}"
    return open_model(Program("model", text), given)


def share(whole):
    return Share(whole, Mixture.of(TransportMap.gaussian(RATES[0], RATES[:1])), 0)


def levels():
    return LevelDensity(
        opened("int level;", given={"level": 1}), {"level": [1, 2]}, Embedding(False, None, 1.0)
    )


def labels():
    return LabelDensity(opened(parameters="array[1] vector[1] z;"), Labels("z"))


DERIVED = {
    "share": lambda: share(opened()),
    "noncentred": lambda: Changed(opened(), ()),
    "levels": levels,
    "one level": lambda: Conditional(levels(), 1),
    "share of one level": lambda: share(Conditional(levels(), 1)),
    "labels": labels,
    "given labels": lambda: Given(labels(), FIRST),
    "summed labels": lambda: Summed(labels(), FIRST, chain=False),
}


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", DERIVED)
def test_haste_reaches_the_program_and_ends_with_the_call(name, gradient):
    density = DERIVED[name]()
    points = torch.cat([RATES.new_ones(2, density.dim - 1), RATES], dim=1)
    hasty = density.evaluate(points, gradient=gradient, hasty=True)[0]
    exact = density.evaluate(points, gradient=gradient)[0]
    torch.testing.assert_close(exact, (-RATES[:, 0]).exp(), rtol=0, atol=1e-4)
    assert hasty.tolist() == [float(exact[0]), -np.inf]


def test_an_error_ends_the_haste():
    density = opened()
    with pytest.raises(ArgumentError):
        density.hastily(RATES.T)
    assert density(RATES).isfinite().all()


@pytest.mark.slow
def test_a_level_keeps_its_mass_where_haste_fails(monkeypatch):
    monkeypatch.setattr(engines, "HASTY_STEPS", 40)
    text = f"""{DECAY} data {{ int level; }} parameters {{ real k; }}
    model {{
      target += 4 * k - 4 * exp(k) + log(level);
      target += 1e-9 * ode_rk45(decay, [1.0]', 0, {{1.0}}, (level == 1 ? 1 : 60) * exp(k))[1, 1];
    }}"""
    fit = otstan.fit(Program("model", text), discrete={"level": [1, 2]}, seed=1, progress=False)
    assert fit.diagnose().verdict != "unreliable"
    assert abs((fit.stan_variable("level") == 2).mean() - 2 / 3) < 4 * (2 / 9 / 4000) ** 0.5
    rates = np.exp(fit.stan_variable("k"))
    assert stats.kstest(rates, stats.gamma(4, scale=1 / 4).cdf).pvalue > 1e-3
