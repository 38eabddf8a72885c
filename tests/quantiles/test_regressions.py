import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import otstan
from benchmarks import regression_studies as studies

pytestmark = pytest.mark.slow

YEAST = str(Path(__file__).resolve().parents[2] / "examples" / "yeast.py")
PAPERS_TERMS = {"Intercept", *(f"Att{n}" for n in (3, 34, 58, 66, 79, 88, 89, 96, 102))}


def test_the_difference_ratio_is_the_symmetric_difference():
    others = np.array([[0.0, 0.5, 3], [2, 2.5, 4]])
    assert studies.difference_ratio(np.array([[0.0], [2]]), others).tolist() == [0, 0.5, 1.5]


def test_the_sparse_example():
    beta = studies.SPARSE_BETA
    data = studies.simulate(np.random.default_rng(1), beta, studies.SPARSE_CORRELATION)
    fit = otstan.fit(studies.PROGRAM, data, seed=1, progress=False)
    for method in ("calibrated", "region"):
        clear = studies.excludes_zero(fit.simultaneous_intervals(method=method).to_numpy().T)
        assert not clear[beta == 0].any()
        assert clear[abs(beta) > 1].all()
    with pytest.warns(otstan.OtstanWarning, match="extrapolation"):
        assert fit.p_value({"beta": 0 * beta}) < 2e-16


@pytest.fixture
def yeast_example(monkeypatch, capsys):
    """Run the example on a file: its names, and the terms that it prints for each interval."""

    def run(path):
        monkeypatch.setattr(sys, "argv", [YEAST, str(path)])
        names = runpy.run_path(YEAST, run_name="__main__")
        lines = capsys.readouterr().out.splitlines()
        return names, {line.split()[1]: set(line.split(":")[1].split()) for line in lines}

    return run


def test_the_yeast_example_finds_simulated_effects(yeast_example, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(400, 4)), columns=["Att1", "Att2", "Att3", "Att4"])
    # Att3 is correlated with the class, and so is kept, but has no effect of its own.
    table["Att3"] += table.Att1
    table["Class1"] = (rng.logistic(size=400) < 1.5 * (table.Att1 - table.Att2 + 1)).astype(int)
    table.to_csv(tmp_path / "genes.csv", index=False)
    names, terms = yeast_example(tmp_path / "genes.csv")
    assert "Att3" in names["x"]
    kinds = ("marginal", "calibrated", "region")
    assert terms == dict.fromkeys(kinds, {"Intercept", "Att1", "Att2"})


def test_the_yeast_example_has_the_papers_ten_terms(yeast_example, shared):
    ran, terms = yeast_example(shared / "data" / "yeast.csv")
    assert terms["marginal"] == PAPERS_TERMS
    assert terms["region"] == {"Intercept", "Att66", "Att88"}
    assert terms["region"] < terms["calibrated"] < terms["marginal"]
    names, x, y = studies.read_yeast(shared / "data" / "yeast.csv")
    draws = pd.DataFrame(ran["fit"].beta, columns=ran["x"].columns)[names].to_numpy()
    found = studies.intervals(draws)
    exact = studies.importance_intervals(studies.stan_data(x, y), 50_000, seed=1)
    assert len(names) == 25
    assert set(names[studies.excludes_zero(exact)]) == PAPERS_TERMS
    # An end of an interval has a standard error of about 0.02 sd here.
    assert (abs(found - exact) / draws.std(0)).max() < 0.1
