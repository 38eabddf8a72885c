import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import otstan
from otstan.errors import ArgumentError

PROGRAM = """
parameters { vector[2] beta; real<lower=0> sigma; }
model { beta ~ normal([1, -3]', [1, 2]'); sigma ~ lognormal(0, 0.5); }
generated quantities { int k = poisson_rng(sigma); }
"""


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def fitted(folder, text, **options):
    (folder / "model.stan").write_text(text)
    return otstan.fit(folder / "model.stan", seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("plots"), PROGRAM)


def test_the_overview_has_four_panels_and_renders(fit):
    axes = fit.plot()
    titles = [ax.get_title() for ax in axes.flat]
    assert titles[:3] == ["95% intervals", "Center-outward contours", "Training"]
    assert titles[3] == "Importance weights: ESS share 1.00"
    axes[0, 0].figure.canvas.draw()


def test_contours_are_drawn_on_the_given_axes_in_the_given_order(fit):
    _, ax = plt.subplots()
    assert fit.plot("contours", vars=["sigma", "beta[2]"], levels=0.8, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sigma", "beta[2]")
    lines = {line.get_label(): line for line in ax.lines}
    sigma, beta = lines["80%"].get_data()
    squared = (np.log(sigma) / 0.5) ** 2 + ((beta + 3) / 2) ** 2
    assert stats.chi2.cdf(squared, 2) == pytest.approx(0.8, abs=0.01)
    assert "sign curves" in lines


def test_pairs_have_contours_only_for_continuous_columns(fit):
    axes = fit.plot("pairs", vars=["beta", "k"])
    assert axes.shape == (3, 3)
    assert axes[1, 0].lines and not axes[2, 0].lines and axes[2, 0].collections
    assert not axes[0, 1].get_visible()
    assert [ax.get_xlabel() for ax in axes[-1]] == ["beta[1]", "beta[2]", "k"]


def test_marginal_intervals_lie_inside_simultaneous_ones(fit):
    ax = fit.plot("intervals", vars="beta", levels=0.9)
    outer, inner = (np.array(lines.get_segments())[:, :, 0] for lines in ax.collections)
    assert outer == pytest.approx(fit.simultaneous_intervals(0.9, vars="beta").to_numpy())
    assert inner == pytest.approx(np.c_[[1, -3]] + np.outer([1, 2], [-1.645, 1.645]), abs=0.06)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta[1]", "beta[2]"]


def test_training_shows_the_divergence_falling():
    target = otstan.Target(lambda x: (x - x.exp()).sum(1), dim=1)
    ax = otstan.fit(target, seed=1, progress=False).plot("training")
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert curves["final map"][0] < curves["affine"][0] / 2


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("generated quantities { real y = normal_rng(0, 1); }", {}),
        (
            "data { int k; } parameters { real x; } model { target += normal_lpdf(x | k, 1); }",
            {"discrete": {"k": [1, 2]}},
        ),
    ],
)
def test_fits_without_a_continuous_map_plot_their_draws(tmp_path, text, options):
    axes = fitted(tmp_path, text, **options).plot()
    assert [ax.get_title() for ax in axes] == ["95% intervals", "Draws"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("trace", {}, "kind must be"),
        ("contours", {}, "Name the two columns"),
        ("contours", {"vars": "beta", "levels": [0.5, 90]}, "between 0 and 1"),
        ("intervals", {"levels": [0.5, 0.9]}, "one level"),
        ("pairs", {"ax": "left"}, "one panel"),
    ],
)
def test_bad_requests_are_named_and_leave_no_figure(fit, kind, options, message):
    with pytest.raises(ArgumentError, match=message):
        fit.plot(kind, **options)
    assert not plt.get_fignums()
