import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from otstan.errors import ArgumentError
from otstan.quantiles import calibration
from otstan.quantiles.levels import Levels, chi_log_tail
from otstan.result import posterior_of

pytestmark = pytest.mark.filterwarnings("error::otstan.OtstanWarning")


def distance_from_uniform(ranks):
    """The largest error in any region's coverage."""
    return stats.kstest(ranks, "uniform").statistic


def squared_distances(case, points, columns=slice(None)):
    centered = np.atleast_2d(points) - case.mean[columns]
    return (centered @ np.linalg.inv(case.covariance[columns, columns]) * centered).sum(1)


def test_gaussian_ranks_and_p_values_are_chi_square(gaussian):
    points = gaussian.exact["x"][:200]
    squared = squared_distances(gaussian, points)
    assert gaussian.fit.rank({"x": points}) == pytest.approx(stats.chi2.cdf(squared, 3), abs=1e-6)
    p = gaussian.fit.p_value({"x": points[0].tolist()})
    assert isinstance(p, float)
    assert p == pytest.approx(stats.chi2.sf(squared[0], 3), rel=1e-6)


def test_elements_name_the_same_point(gaussian):
    by_element = {"x[3]": 30.1, "x[1]": 0, "x[2]": -1}
    assert gaussian.fit.p_value(by_element) == gaussian.fit.p_value({"x": [0, -1, 30.1]})


def test_gaussian_marginals_are_chi_square(gaussian):
    points = gaussian.exact["x"][:200]
    pair = gaussian.fit.rank({"x[1]": points[:, 0], "x[2]": points[:, 1]})
    squared = squared_distances(gaussian, points[:, :2], slice(2))
    assert pair == pytest.approx(stats.chi2.cdf(squared, 2), abs=0.01)
    assert gaussian.fit.p_value({"x[1]": 3.0}) == pytest.approx(2 * stats.norm.sf(2), abs=0.003)


def test_log_p_value_reaches_where_p_underflows(gaussian):
    r = np.sqrt(squared_distances(gaussian, [0, 0, 0])[0])
    # The tail of chi with three degrees of freedom is 2 Φ(-r) + 2 r φ(r).
    expected = np.log(2) + np.logaddexp(special.log_ndtr(-r), np.log(r) + stats.norm.logpdf(r))
    with pytest.warns(otstan.OtstanWarning, match="extrapolation"):
        assert gaussian.fit.p_value({"x": [0, 0, 0]}, log=True) == pytest.approx(expected, rel=1e-6)
    assert expected < -1000
    assert 0 < gaussian.fit.rank({"x": [0, 0, 0]})[0] < 1


@pytest.mark.parametrize("dim", [2, 10, 2000])
def test_log_tail_is_a_poisson_sum_in_even_dimensions(dim):
    radii = np.sqrt(dim) + np.array([0.0, 10, 30, 40, 75, 1e4])
    expected = special.logsumexp(stats.poisson.logpmf(np.c_[: dim // 2], radii**2 / 2), axis=0)
    assert chi_log_tail(dim, radii) == pytest.approx(expected, rel=1e-9)


def test_calibration_undoes_a_map_that_is_too_narrow():
    radii = 1.2 * np.sqrt(np.random.default_rng(1).chisquare(4, 50_000))
    levels, grid = Levels.calibrated(4, radii), np.linspace(0.1, 12, 500)
    assert levels.rank(grid) == pytest.approx(stats.chi.cdf(grid / 1.2, 4), abs=0.01)
    assert (np.diff(levels.log_tail(grid)) < 0).all()
    assert levels.rank(np.array([levels.radius(0.999999)])) == pytest.approx(0.999999, abs=1e-12)


@pytest.mark.parametrize("name", ["skewed", "two_modes"])
def test_exact_draws_have_uniform_ranks(name, request):
    case = request.getfixturevalue(name)
    assert distance_from_uniform(case.fit.rank(case.exact)) < 0.01


def test_a_poor_map_is_calibrated():
    target = otstan.Target(lambda x: (2 * x - x.exp()).sum(1), dim=2)
    fit = otstan.fit(target, seed=1, family="affine", progress=False)
    exact = np.log(np.random.default_rng(1).gamma(2, size=(60_000, 2)))
    raw = stats.chi2.cdf(fit.map.inverse(torch.from_numpy(exact)).square().sum(1), 2)
    assert distance_from_uniform(raw) > 0.02
    assert distance_from_uniform(fit.rank({"x": exact})) < 0.01


@pytest.mark.parametrize("names", [["sigma"], ["variance", "p"], ["w"], ["y", "sigma"], ["gap"]])
@pytest.mark.slow
def test_marginal_ranks_are_uniform(skewed, names):
    known = skewed.exact | skewed.derived
    with warnings.catch_warnings():
        # Exact draws of a funnel do include central points of little density.
        warnings.simplefilter("ignore", otstan.OtstanWarning)
        ranks = skewed.fit.rank({name: known[name] for name in names})
    assert distance_from_uniform(ranks) < 0.01


def test_a_scalar_has_its_two_sided_tail_probability(skewed, two_modes):
    assert skewed.fit.p_value({"sigma": 0.3}) == pytest.approx(
        2 * stats.gamma.cdf(0.3, 2), abs=0.01
    )
    with pytest.warns(otstan.OtstanWarning, match="almost no density"):
        # Twice a probability whose standard error is 0.002, on knots 0.002 apart.
        assert two_modes.fit.p_value({"b": -0.7}) == pytest.approx(0.6, abs=0.02)


def test_the_gap_between_modes_is_central_and_warned_about(two_modes):
    with pytest.warns(otstan.OtstanWarning, match="almost no density"):
        assert two_modes.fit.p_value({"a": -1, "b": -0.5, "s": 1}) > 0.05
    assert two_modes.fit.p_value({"a": 4, "b": 4, "s": 1}) > 0.05


def test_signs_are_uniform_directions(skewed):
    signs = skewed.fit.sign({name: draws[:4000] for name, draws in skewed.exact.items()})
    assert np.linalg.norm(signs, axis=1) == pytest.approx(1)
    # Four standard errors of 4,000 draws, and the 0.05 that a good map may be off by.
    assert signs.T @ signs / 4000 == pytest.approx(np.eye(4) / 4, abs=0.03)
    assert abs(signs.mean(0)).max() < 0.06


def test_central_and_extreme_draws(gaussian):
    squared = squared_distances(gaussian, gaussian.fit.stan_variable("x"))
    central, extreme = gaussian.fit.central_draws(3), gaussian.fit.extreme_draws(3)
    assert central.index.tolist() == squared.argsort()[:3].tolist()
    assert extreme.index.tolist() == (-squared).argsort()[:3].tolist()
    assert central["rank__"].to_numpy() == pytest.approx(gaussian.fit.rank(central), abs=1e-9)


def test_regions_test_membership(gaussian):
    region, points = gaussian.fit.credible_region(0.9), gaussian.exact["x"][:2000]
    inside = squared_distances(gaussian, points) <= stats.chi2.ppf(0.9, 3)
    assert (region.contains({"x": points}) == inside).all()
    assert {"x": gaussian.mean} in region
    assert {"x": [0, 0, 0]} not in region
    assert {"x": [1, 1e6, 1e6]} in gaussian.fit.credible_region(vars="x[1]")
    with pytest.raises(ArgumentError, match=r"needs a value for x\[2\]"):
        region.contains({"x[1]": 0})


@pytest.mark.parametrize("name", ["skewed", "two_modes"])
def test_the_inverse_round_trip_holds_to_radius_75(name, request):
    transport = request.getfixturevalue(name).fit.map
    x = transport.reference(3000, torch.Generator().manual_seed(1))
    x *= (torch.linspace(0, 75, len(x)) / x.norm(dim=1))[:, None]
    assert (transport.inverse(transport.forward(x)) - x).abs().max() < 1e-8


def test_the_inverse_converges_between_modes(two_modes):
    ends = torch.tensor([[-5.0, -4, 0], [4, 4, 0]], dtype=torch.float64)
    y = ends[0] + torch.linspace(0, 1, 500)[:, None] * (ends[1] - ends[0])
    transport = two_modes.fit.map
    assert (transport.forward(transport.inverse(y)) - y).abs().max() < 1e-8


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sigma": 0}, "sigma = 0 is on the edge"),
        ({"p": 3.5}, "outside its support.*between 0 and 3"),
        ({"w[1]": 1}, "on the edge"),
        ({"w": [0.5, 0.6, 0.1]}, "outside"),
        ({"sigma": 0, "p": 1, "w": [0.2, 0.3, 0.5]}, "edge"),
        ({"sigma": -1, "p": 1, "w": [0.2, 0.3, 0.5]}, "outside"),
        ({"sigma": np.nan}, "finite"),
        ({"sigma": "one"}, "sigma"),
        ({"sigam": 1}, "Did you mean 'sigma'"),
        ({"w": [0.5, 0.5]}, r"shape \(3,\)"),
        ({"w": [0.2, 0.3, 0.5], "w[1]": 0.2}, "twice"),
        ({"sigma": [1, 2], "p": [1, 1, 1]}, "different numbers"),
        ({"sigma": []}, "at least one"),
        ({"k": 1}, "discrete"),
        ({"sigma": 1, "variance": 1}, "determined"),
        ({}, "at least one"),
        ([1, 2], "mapping"),
    ],
)
def test_bad_values_are_named(skewed, values, message):
    with pytest.raises(ArgumentError, match=message):
        skewed.fit.p_value(values)


def test_a_point_that_the_model_rejects_is_an_error(program):
    text = """parameters { real x; }
    model { if (abs(x - 0.5) < 1e-7) reject("a hole"); x ~ std_normal(); }"""
    with pytest.raises(ArgumentError, match="no density"):
        otstan.fit(program(text), seed=1, progress=False).p_value({"x": 0.5})


def test_a_restored_fit_gives_the_same_answers(skewed, tmp_path):
    skewed.fit.save(tmp_path / "run.otstan")
    expected = skewed.fit.p_value({"sigma": 4})
    assert otstan.load(tmp_path / "run.otstan").p_value({"sigma": 4}) == expected
    assert pickle.loads(pickle.dumps(skewed.fit)).p_value({"sigma": 4}) == expected


def test_a_loaded_target_falls_back_on_its_own_draws(tmp_path):
    target = otstan.Target(lambda x: (3 * x - x.exp()).sum(1), dim=1)
    otstan.fit(target, seed=1, progress=False).save(tmp_path / "run.otstan")
    with pytest.warns(otstan.OtstanWarning, match="may be off by"):
        rank = otstan.load(tmp_path / "run.otstan").rank({"x": [np.log(stats.gamma.ppf(0.9, 3))]})
    assert rank == pytest.approx(0.8, abs=0.03)


def test_an_unreliable_fit_warns_at_every_use():
    target = otstan.Target(lambda x: (x - x.exp()).sum(1), dim=1)
    with pytest.warns(otstan.OtstanWarning):
        fit = otstan.fit(target, seed=1, family="affine", correct=False, progress=False)
    for ask in (lambda: fit.rank({"x": [0]}), fit.simultaneous_intervals, fit.credible_region):
        with pytest.warns(otstan.OtstanWarning, match="Do not rely"):
            ask()


def test_results_do_not_keep_a_fit_alive():
    fit = otstan.fit(otstan.Target(lambda x: -x.square().sum(1), dim=1), seed=1, progress=False)
    fit.rank({"x": [0.1]})
    assert posterior_of(fit) in calibration._results
    watcher = weakref.ref(posterior_of(fit))
    del fit
    gc.collect()
    assert watcher() is None
