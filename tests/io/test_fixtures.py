import json
from contextlib import nullcontext

import numpy as np
import pytest

import otstan
from otstan.io.archive import VERSION
from tests.io.make_fixtures import FITS, FIXTURES, observed

FILES = sorted(FIXTURES.glob("version*/*.otstan"))


def test_every_version_and_kind_has_a_fixture():
    assert {file.parent.name for file in FILES} == {f"version{k + 1}" for k in range(VERSION)}
    assert {file.stem for file in FILES if file.parent.name == f"version{VERSION}"} == set(FITS)


@pytest.mark.filterwarnings("error::otstan.OtstanWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_stored_fit_is_reproduced_and_draws_more(file):
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    doubtful = file.stem == "unreliable"
    with pytest.warns(otstan.OtstanWarning, match="improper") if doubtful else nullcontext():
        fit = otstan.load(file)
    for name, value in observed(fit).items():
        stored = expected["observed"][name]
        assert value == stored or np.allclose(value, stored, rtol=1e-9, atol=1e-12), name
    if doubtful:
        with pytest.warns(otstan.OtstanWarning, match="improper.* y.*proper prior"):
            assert fit.sample(100, seed=1, progress=False).diagnose().verdict == "unreliable"
        return
    more = fit.sample(2000, seed=1, progress=False)
    row = more.summary().loc["x"]
    assert more.diagnose().verdict != "unreliable"
    assert row["ess"] > 500
    assert abs(row["mean"] - expected["mean"]) < 4 * expected["sd"] / row["ess"] ** 0.5
    # No `x` here has a kurtosis above 5, so the sd's relative error is at most 1 / √ess.
    assert abs(row["sd"] / expected["sd"] - 1) < 4 / row["ess"] ** 0.5
