import numpy as np
import pytest

import otstan
from benchmarks import regression_studies as studies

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


def test_yeast_has_the_papers_ten_terms(shared):
    names, x, y = studies.read_yeast(shared / "data" / "yeast.csv")
    data = studies.stan_data(x, y)
    draws = otstan.fit(studies.PROGRAM, data, seed=1, draws=20_000).stan_variable("beta")
    found, exact = studies.intervals(draws), studies.importance_intervals(data, 50_000, seed=1)
    assert len(names) == 25
    assert set(names[studies.excludes_zero(exact)]) == PAPERS_TERMS
    assert set(names[studies.excludes_zero(found)]) == PAPERS_TERMS
    # An end of an interval has a standard error of 0.023 sd here.
    assert (abs(found - exact) / draws.std(0)).max() < 0.1
