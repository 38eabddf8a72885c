import pytest

import otstan
from benchmarks.trial_cases import generate


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_light_spike_that_moves_no_moment_still_gets_its_draws(tmp_path, seed):
    """It has 0.8% of the mass, and is too low for the weights of the one map's draws to show."""
    case = generate(900141)
    (tmp_path / "m.stan").write_text(case.law.program)
    fit = otstan.fit(tmp_path / "m.stan", case.law.data, seed=seed, progress=False)
    report = fit.diagnose()
    assert report.verdict != "unreliable" and case.judge(fit.free, report.ess)["right"]
