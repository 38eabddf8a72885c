"""Every folder of ../shared/cases, judged by its own expect.json."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import kurtosis

import otstan

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
NAMES = sorted(file.parent.name for file in CASES.glob("*/expect.json")) or ["absent"]
KEYS = {"about", "moments", "quantiles", "log_evidence", "columns", "warns", "error_mentions"}
KEYS |= {"may_be_unreliable", "must_not_be_trusted", "needs"}
# About 150 numbers are checked, and each passes by chance 1 in 150,000 times.
ERRORS = 4.5
# With fewer effective draws, Monte Carlo error would excuse more than 0.15 sd.
FEWEST_EFFECTIVE = 900
# Of the cases that may be unreliable, only these are.
UNRELIABLE = {"mass_rounds_to_bound"}


@pytest.mark.parametrize("name", NAMES)
def test_case(shared, name):
    folder = shared / "cases" / name
    expect = json.loads((folder / "expect.json").read_text())
    assert set(expect) <= KEYS
    data = folder / "data.json"
    arguments = folder / "model.stan", data if data.exists() else None
    if "error_mentions" in expect:
        with pytest.raises(otstan.OtstanError) as caught:
            otstan.fit(*arguments, seed=1)
        assert all(words in str(caught.value) for words in expect["error_mentions"])
        return
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        fit = otstan.fit(*arguments, seed=1, progress=False)
    said = " ".join(str(w.message) for w in given if w.category is otstan.OtstanWarning)
    if name in UNRELIABLE or expect.get("must_not_be_trusted"):
        assert fit.diagnose().verdict == "unreliable"
        assert expect.get("may_be_unreliable") or expect.get("must_not_be_trusted"), fit.diagnose()
        assert "unreliable" in said
        return
    assert fit.diagnose().verdict != "unreliable", fit.diagnose()
    assert all(words in said for words in expect["warns"]) if "warns" in expect else not said
    check_draws(fit, expect)


def check_draws(fit, expect):
    draws, ess = fit.draws_pd(), fit.summary()["ess"]
    assert len(draws) == 4000
    if "columns" in expect:
        assert [c for c in draws.columns if not c.endswith("__")] == expect["columns"]
    for column, exact in expect.get("moments", {}).items():
        values = draws[column].to_numpy()
        assert ess[column] > FEWEST_EFFECTIVE
        assert abs(values.mean() - exact["mean"]) < ERRORS * exact["sd"] / ess[column] ** 0.5
        error = np.sqrt((kurtosis(values, fisher=False) - 1) / (4 * ess[column]))
        assert abs(values.std() / exact["sd"] - 1) < ERRORS * error, column
    for column, quantiles in expect.get("quantiles", {}).items():
        assert ess[column] > FEWEST_EFFECTIVE
        for text, quantile in quantiles.items():
            p = float(text)
            error = np.sqrt(p * (1 - p) / ess[column])
            assert abs((draws[column] <= quantile).mean() - p) < ERRORS * error, (column, p)
    if "log_evidence" in expect:
        evidence = fit.log_evidence
        assert evidence.error < 0.05 and evidence.comparable
        assert abs(evidence.value - expect["log_evidence"]) < ERRORS * evidence.error
