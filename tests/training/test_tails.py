"""Components along the tails, which spare a long-tailed posterior its MCMC."""

import numpy as np
import pytest
from scipy import stats

import otstan
from benchmarks.trial_cases import generate
from otstan.maps.proposal import Blend
from otstan.result import posterior_of
from tests.training.test_scan import program

GAMMA = stats.loggamma(0.3)


def log_gamma(x):
    return f"0.3 * ({x}) - exp({x})"


@pytest.mark.parametrize("modes", [1, 2])
def test_long_tails_are_resampled_and_saved(tmp_path, modes):
    term = log_gamma("x") if modes == 1 else f"log_sum_exp({log_gamma('x')}, {log_gamma('60 - x')})"
    path = program(tmp_path, "real x; vector[28] z;", f"z ~ std_normal(); target += {term};")
    fit = otstan.fit(path, seed=1)
    proposal = posterior_of(fit).sampler.proposal
    assert all(isinstance(chart, Blend) for chart in getattr(proposal, "charts", [proposal]))
    fit.save(tmp_path / "fit.otstan")
    later = otstan.load(tmp_path / "fit.otstan").sample(4000, seed=2)
    for draws in (fit, later, otstan.fit(path, seed=3, warm_start=fit)):
        assert (draws.diagnose().verdict, draws.diagnose().method) == ("corrected", "importance")
        x = draws.stan_variable("x")
        assert stats.kstest(np.minimum(x, 60 - x), GAMMA.cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2301489, 2700048], ids=["the neck of a spike", "a scale with a flat top"]
)
def test_a_generated_hierarchy_needs_no_chains(tmp_path, seed):
    case = generate(seed)
    (tmp_path / "m.stan").write_text(case.law.program)
    fit = otstan.fit(tmp_path / "m.stan", case.law.data, seed=seed)
    assert (fit.diagnose().verdict, fit.diagnose().method) == ("corrected", "importance")
    draws = fit.draws_pd()
    draws = draws[[name for name in draws if not name.endswith("__")]].to_numpy()
    assert case.judge(draws, fit.diagnose().ess)["right"]
