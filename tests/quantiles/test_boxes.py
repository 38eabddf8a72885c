import numpy as np
import pytest
from scipy import stats

import otstan
from otstan.errors import ArgumentError
from otstan.quantiles.boxes import calibrated_box


def coverage(box, draws):
    lower, upper = box.to_numpy().T
    return ((lower <= draws) & (draws <= upper)).all(1).mean()


def test_the_gaussian_region_box_is_scheffes(gaussian):
    box = gaussian.fit.simultaneous_intervals(method="region")
    half = np.sqrt(stats.chi2.ppf(0.95, 3) * gaussian.covariance.diagonal())
    assert box.index.tolist() == ["x[1]", "x[2]", "x[3]"]
    assert (box["upper"] - gaussian.mean).to_numpy() == pytest.approx(half, rel=1e-5)
    assert (gaussian.mean - box["lower"]).to_numpy() == pytest.approx(half, rel=1e-5)


def test_the_calibrated_box_of_independent_normals_is_sidaks(gaussian):
    box = gaussian.fit.simultaneous_intervals(0.9, vars=["x[3]", "x[2]"])
    scores = (box.to_numpy() - [[30], [-2]]) / [[0.1], [2]]
    # Four standard errors of a quantile of 100,000 draws.
    assert scores * [-1, 1] == pytest.approx(stats.norm.ppf((1 + 0.9**0.5) / 2), abs=0.035)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95])
@pytest.mark.parametrize("name", ["gaussian", "skewed", "two_modes"])
@pytest.mark.slow
def test_default_boxes_cover(name, level, request):
    case = request.getfixturevalue(name)
    exact = case.exact | getattr(case, "derived", {})
    box = case.fit.simultaneous_intervals(level, vars=list(exact))
    assert coverage(box, np.column_stack(list(exact.values()))) == pytest.approx(level, abs=0.01)


@pytest.mark.parametrize("columns", [100, 400])
def test_few_draws_of_many_columns_still_cover(columns):
    # With 400 columns, even the draws' whole ranges cover only 0.82.
    rng = np.random.default_rng(1)
    boxes = [calibrated_box(rng.normal(size=(4000, columns)), 0.95) for _ in range(10)]
    covered = [np.diff(stats.norm.cdf(box), axis=0).prod() for box in boxes]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)


def test_integers_constants_and_failures_keep_their_meaning():
    rng = np.random.default_rng(1)
    sometimes = np.where(rng.random(20_000) < 0.1, np.nan, rng.normal(size=20_000))
    values = np.column_stack(
        [rng.poisson(3, 20_000), np.full(20_000, 0.5), sometimes, sometimes * np.nan]
    )
    lower, upper = calibrated_box(values, 0.9)
    assert lower[0] == round(lower[0]) and upper[0] == round(upper[0])
    assert lower[1] == upper[1] == 0.5
    assert np.isnan([lower[3], upper[3]]).all()
    counts = stats.poisson.cdf(upper[0], 3) - stats.poisson.cdf(lower[0] - 1, 3)
    normal = 0.1 + 0.9 * (stats.norm.cdf(upper[2]) - stats.norm.cdf(lower[2]))
    assert 0.89 < counts * normal < 0.96


def test_the_region_box_finds_extremes_of_constrained_outputs(skewed):
    box = skewed.fit.simultaneous_intervals(method="region")
    assert box.index.tolist() == ["sigma", "p", "w[1]", "w[2]", "w[3]", "variance", "gap"]
    assert box.loc["variance"].to_numpy() == pytest.approx(
        box.loc["sigma"].to_numpy() ** 2, rel=1e-4
    )
    # This minimum is inside the region, not on its edge.
    assert box.loc["gap", "lower"] == pytest.approx(0, abs=1e-6)

    draws = np.column_stack(list(skewed.exact.values()))
    inside = draws[skewed.fit.credible_region().contains(skewed.exact)]
    lower, upper = box.to_numpy()[:5].T
    assert coverage(box.iloc[:5], inside) == 1
    assert (np.ptp(inside, axis=0) > 0.9 * (upper - lower)).all()


def test_the_region_box_spans_both_modes(two_modes):
    box = two_modes.fit.simultaneous_intervals(method="region")
    exact = {name: draws[:10_000] for name, draws in two_modes.exact.items()}
    inside = np.column_stack(list(exact.values()))[two_modes.fit.credible_region().contains(exact)]
    assert coverage(box, inside) == 1
    assert (np.ptp(inside, axis=0) > 0.9 * (box["upper"] - box["lower"])).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 1}, "between 0 and 1"),
        ({"method": "bonferroni"}, "method must be"),
        ({"vars": []}, "no column"),
        ({"vars": "y", "method": "region"}, "generated quantity"),
    ],
)
def test_bad_requests_are_named(skewed, options, message):
    with pytest.raises(ArgumentError, match=message):
        skewed.fit.simultaneous_intervals(**options)


def test_the_default_box_says_that_it_covers_generated_quantities(program, recwarn):
    text = """parameters { real x; } model { x ~ std_normal(); }
    generated quantities { array[9] real y_rep = normal_rng(rep_vector(x, 9), 3); }"""
    fit = otstan.fit(program(text), seed=1, progress=False)
    chosen = fit.simultaneous_intervals(vars=["x"])
    assert not recwarn
    with pytest.warns(otstan.OtstanWarning, match=r"all 10 columns, 9 .*y_rep.*vars=\['x'\]"):
        box = fit.simultaneous_intervals()
    assert len(box) == 10 and box.loc["x", "upper"] > chosen.loc["x", "upper"] + 0.5
