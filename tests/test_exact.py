"""The default call on simulated posteriors with exact answers. It needs no reference folder."""

import pytest
from scipy.stats import kurtosis

import otstan
from benchmarks.exact import SUITE, write_one

# About 130 numbers are checked, and each fails by chance 1 in 150,000 times.
ERRORS = 4.5


@pytest.mark.filterwarnings("error::otstan.OtstanWarning")
@pytest.mark.parametrize("name", SUITE)
def test_draws_and_evidence_are_right_and_trusted(name, tmp_path):
    exact = write_one(tmp_path, name)
    fit = otstan.fit(tmp_path / name / "model.stan", tmp_path / name / "data.json", seed=1)
    assert fit.diagnose().verdict != "unreliable"
    draws, ess = fit.draws_pd(), fit.summary()["ess"]
    for column, (mean, sd) in exact.moments.items():
        values, error = draws[column], ess[column] ** -0.5
        assert ERRORS * error < 0.15
        assert abs(values.mean() - mean) < ERRORS * error * sd, column
        spread = (kurtosis(values, fisher=False) - 1) ** 0.5 / 2
        assert abs(values.std() / sd - 1) < ERRORS * error * spread, column
    evidence = fit.log_evidence
    assert evidence.comparable and evidence.error < 0.05
    assert abs(evidence.value - exact.log_evidence) < ERRORS * evidence.error
