import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import otstan
from otstan.errors import ArgumentError


def coverage(curve, *columns):
    return Path(curve).contains_points(np.column_stack(columns)).mean()


def test_a_gaussian_pair_has_its_ellipse(gaussian):
    curve = gaussian.fit.quantile_contour(0.9, vars=["x[3]", "x[1]"], points=50)
    centered = curve - gaussian.mean[[2, 0]]
    squared = (
        centered @ np.linalg.inv(gaussian.covariance[np.ix_([2, 0], [2, 0])]) * centered
    ).sum(1)
    assert curve.shape == (50, 2)
    assert curve[0] == pytest.approx(curve[-1])
    assert stats.chi2.cdf(squared, 2) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95])
def test_bounded_contours_cover_and_stay_in_the_support(skewed, level):
    curve = skewed.fit.quantile_contour(level, vars=["p", "sigma"])
    covered = coverage(curve, skewed.exact["p"], skewed.exact["sigma"])
    assert covered == pytest.approx(level, abs=0.01)
    assert curve.min() > 0 and curve[:, 0].max() < 3


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95])
@pytest.mark.slow
def test_a_two_mode_marginal_covers_without_phantom_modes(two_modes, level):
    curve = two_modes.fit.quantile_contour(level, vars=["a", "b"])
    covered = coverage(curve, two_modes.exact["a"], two_modes.exact["b"])
    assert covered == pytest.approx(level, abs=0.01)
    # Each margin alone has a mode at these places, and the pair has none.
    assert coverage(curve, [-5, 4], [4, -4]) == 0


def test_two_ball_contours_match_the_exact_map(stan_models):
    fit = otstan.fit(stan_models / "two_balls.stan", seed=1, progress=False)
    curve = fit.quantile_contour(0.5)
    first = stats.norm.ppf(stats.norm.cdf(curve[:, :1], loc=[-4, 4]).mean(1))
    ranks = stats.chi2.cdf(first**2 + curve[:, 1] ** 2, 2)
    assert ranks == pytest.approx(0.5, abs=0.02)
    # The points are spread along the curve, the bridge between the balls included.
    assert np.linalg.norm(np.diff(curve, axis=0), axis=1).max() < 0.2


@pytest.mark.slow
def test_the_banana_has_bent_contours_and_equal_quarters(stan_models):
    fit = otstan.fit(stan_models / "banana.stan", seed=1, progress=False)
    rng = np.random.default_rng(1)
    parts = [
        ([-8, 0], [[5, -4], [-4, 5]], 3),
        ([8, 0], [[5, 4], [4, 5]], 3),
        ([0, -5], [[4, 0], [0, 1]], 2),
    ]
    exact = np.vstack([rng.multivariate_normal(m, c, 5000 * share) for m, c, share in parts])
    curve = fit.quantile_contour(0.5)
    assert coverage(curve, *exact.T) == pytest.approx(0.5, abs=0.01)
    assert coverage(curve, [0, -7, 7], [-5, -1, -1]) == 1
    assert coverage(curve, [-7, 7], [-5, -5]) == 0

    rays = fit.sign_curves(level=0.9999)
    for ray, following in zip(rays, np.roll(rays, -1, axis=0), strict=True):
        edge = fit.quantile_contour(0.9999, points=2000)[:-1]
        start, stop = (np.linalg.norm(edge - end[-1], axis=1).argmin() for end in (ray, following))
        arc = np.roll(edge, -start, axis=0)[: (stop - start) % len(edge)]
        # Directions are the map's own and not calibrated, hence twice the error of a level.
        assert coverage(np.vstack([ray, arc, following[::-1]]), *exact.T) == pytest.approx(
            0.25, abs=0.02
        )


@pytest.mark.parametrize(
    ("level", "names", "message"),
    [
        (90, ["p", "sigma"], "between 0 and 1"),
        (np.nan, ["p", "sigma"], "between 0 and 1"),
        (0.9, "w", "two different columns"),
        (0.9, ["p", "p"], "two different columns"),
        (0.9, None, "Name the two columns"),
        (0.9, 3, "list of names"),
        (0.9, ["p", "k"], "discrete"),
    ],
)
def test_bad_requests_are_named(skewed, level, names, message):
    with pytest.raises(ArgumentError, match=message):
        skewed.fit.quantile_contour(level, vars=names)


def test_discrete_parameters_have_a_box_but_no_order(program):
    text = "data { int k; } parameters { real x; } model { target += normal_lpdf(x | k, 1); }"
    fit = otstan.fit(program(text), discrete={"k": [1, 2]}, seed=1, progress=False)
    for ask in (
        lambda: fit.rank({"x": 0}),
        lambda: fit.quantile_contour(0.5, vars=["x", "k"]),
        lambda: fit.simultaneous_intervals(method="region"),
        lambda: fit.transport_from("prior.stan"),
        lambda: fit.plot("weights"),
        fit.credible_region,
        fit.central_draws,
    ):
        with pytest.raises(ArgumentError, match="discrete"):
            ask()
    lower, upper = fit.simultaneous_intervals(0.9, vars="x").loc["x"]
    masses = stats.norm.cdf([[lower], [upper]], loc=[1, 2]).mean(1)
    assert masses == pytest.approx([0.05, 0.95], abs=0.005)
