"""The reference posteriors, by their own rule: means within 0.1 sd, and sds within 10%."""

import numpy as np
import pandas as pd
import pytest

import otstan

NAMES = """autoregression diamonds earnings eight_schools garch hidden_markov mesquite
normal_mixture predator_prey temperature_trend""".split()


@pytest.fixture
def run(shared, stan_models):
    def fit(name, program=None, **options):
        folder = shared / "posteriors" / name
        result = otstan.fit(
            stan_models / f"{program or name}.stan", folder / "data.json", **options
        )
        reference = pd.read_csv(folder / "reference.csv", index_col="name")
        summary = result.summary().loc[reference.index]
        means = abs(summary["mean"] - reference["mean"]) / reference.sd
        return result, means.max() < 0.1 and abs(summary.sd / reference.sd - 1).max() < 0.1

    return fit


@pytest.mark.parametrize("name", [*NAMES, "poisson_gp"])
def test_the_default_call_is_right_and_trusted(run, name):
    fit, right = run(name, seed=1)
    assert right and fit.diagnose().verdict != "unreliable"


@pytest.mark.filterwarnings("ignore:The draws are unreliable")
def test_the_maps_own_draws_are_right(run):
    results = {name: run(name, seed=2, correct=False) for name in NAMES}
    assert [name for name, (_, right) in results.items() if not right] == []
    assert np.median([fit.evaluations for fit, _ in results.values()]) <= 25_000


def test_a_map_that_cannot_fit_is_not_called_good(run):
    with pytest.warns(otstan.OtstanWarning, match="correct=True"):
        fit, _ = run("poisson_gp", seed=1, correct=False, family="affine")
    assert fit.diagnose().verdict == "unreliable"


def test_the_funnel_is_right_and_trusted(run):
    fit, right = run("eight_schools", "eight_schools_centered", seed=1)
    assert right and fit.diagnose().verdict == "corrected"
