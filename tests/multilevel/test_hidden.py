"""A second component in the prior of one global, which the groups' own fit does not hint at."""

from dataclasses import replace

import numpy as np
import pytest

import otstan
from benchmarks.trial_cases import Case
from benchmarks.trial_laws import Component, Hierarchy

MU, LOG_TAU = 0, 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centred", "varied", "place", "width", "named"),
    [
        (True, MU, 1.4, 1e-4, True),
        (False, MU, 0.6, 1e-3, False),
        (True, MU, -60, 0.03, True),
        (False, MU, -12, 1, False),
        (False, LOG_TAU, 6, 0.05, False),
        (True, LOG_TAU, -11, 0.06, True),
    ],
    ids=["named spike", "spike", "far and narrow", "far and wide", "far scale", "deep neck"],
)
def test_it_gets_its_weight(tmp_path, centred, varied, place, width, named):
    y = np.random.default_rng(1).normal(1, 2.5, 30)
    slab = Component(0.0, np.zeros(2), np.array([5.0, 1.5]))
    other = Component(0.0, np.zeros(2), slab.width.copy(), named=named)
    other.location[varied], other.width[varied] = place, width
    law = Hierarchy([slab], y, np.ones(30), centred, varied)
    odds = np.log(0.5) + law.log_likelihood(slab) - law.log_likelihood(other)
    law = replace(law, components=[slab, replace(other, log_weight=odds)])
    (tmp_path / "m.stan").write_text(law.program)
    fit = otstan.fit(tmp_path / "m.stan", law.data, seed=1, progress=False)
    draws = np.column_stack([fit.stan_variable(name) for name in ("mu", "log_tau", "effect")])
    assert fit.diagnose().verdict != "unreliable"
    judged = Case(1, "multilevel", law, 1, 0).judge(draws, fit.diagnose().ess)
    assert judged["right"], judged["worst"]
