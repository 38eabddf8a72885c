import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from otstan.errors import ArgumentError

PROGRAM = """
parameters { vector[2] beta; real<lower=0> sigma; }
model { beta ~ normal([1, -3]', [1, 2]'); sigma ~ lognormal(0, 0.5); }
generated quantities { int k = poisson_rng(sigma); }
"""
MULTILEVEL = """
data { int J; vector[J] Y; }
parameters { vector[J] z; real level; real<lower=0> tiny; vector[2] b; }
transformed parameters { vector[J] effect = 2 * z; }
model {
  z ~ std_normal(); level ~ normal(500, 20); tiny ~ lognormal(-7, 0.2); b ~ normal([0, 1], 1);
  Y ~ normal(effect, 0.5);
}
generated quantities { array[J] real y_rep = normal_rng(effect, 0.5), off = normal_rng(Y + 9, 1); }
"""
Y = np.random.default_rng(1).permutation(np.linspace(-4, 4, 30))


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


@pytest.fixture(scope="module")
def multilevel(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("plots"), MULTILEVEL, data={"J": len(Y), "Y": Y})


def rows(figure):
    return [[label.get_text() for label in ax.get_yticklabels()] for ax in figure.axes]


def test_each_scale_has_its_own_axis_and_group_effects_give_way(multilevel):
    figure = multilevel.plot("intervals").figure
    assert rows(figure) == [["level"], ["tiny"], ["b[1]", "b[2]"]]
    assert figure.axes[-1].get_xlabel() == "Not shown: 30 of z"
    assert len(multilevel.plot("intervals", vars="effect").figure.axes) == 1


@pytest.mark.parametrize(
    "make", [lambda f: f.add_subplot(122), lambda f: f.add_axes((0.5, 0.2, 0.4, 0.6))]
)
def test_panels_stay_in_the_place_of_the_given_axes(multilevel, make):
    ax = make(plt.figure())
    place = ax.get_position().padded(1e-9)
    assert multilevel.plot("intervals", ax=ax) is ax
    boxes = [panel.get_position() for panel in ax.figure.axes]
    assert all(place.contains(*box.min) and place.contains(*box.max) for box in boxes)
    assert boxes[0].y0 > boxes[1].y1 > boxes[1].y0 > boxes[2].y1


def test_groups_are_scaled_effects_in_order(multilevel):
    ax = multilevel.plot("groups", levels=0.9)
    assert [panel.get_ylabel() for panel in ax.figure.axes] == ["effect"]
    order = [int(label.get_text()) - 1 for label in ax.get_xticklabels()]
    assert order == Y.argsort().tolist()
    exact = stats.norm.ppf([0.05, 0.95], Y[order, None] * 16 / 17, (4 / 17) ** 0.5)
    assert np.array(ax.collections[0].get_segments())[:, :, 1] == pytest.approx(exact, abs=0.08)


def test_a_matrix_of_effects_has_a_panel_for_each_coefficient(tmp_path):
    fit = fitted(tmp_path, "parameters { matrix[2, 6] r; } model { to_vector(r) ~ std_normal(); }")
    assert [ax.get_ylabel() for ax in fit.plot("groups").figure.axes] == ["r[1,:]", "r[2,:]"]


def test_the_predictive_check_tells_a_fit_from_a_misfit(multilevel):
    def inside(**options):
        ax = multilevel.plot("predictive", levels=0.99, **options)
        upper, _, lower = ax.patches[0].get_data()
        seen = ax.lines[0].get_ydata()
        return ax.get_xlabel(), seen.sum(), ((lower <= seen) & (seen <= upper)).all()

    assert inside() == ("Y", 30, True)
    assert inside(vars="off", observed="Y") == ("Y", 30, False)
    assert inside(observed=np.where(Y > 0, Y, np.nan)) == ("y_rep", 15, True)


def test_plots_of_a_corrected_fit_make_no_draws():
    calls = []

    def skewed(x):
        calls.append(len(x))
        return (x - x.exp()).sum(1)

    fit = otstan.fit(otstan.Target(skewed, dim=3), seed=1, family="affine", progress=False)
    assert fit.diagnose().verdict == "corrected"
    calls.clear()
    fit.plot("pairs")
    medians = fit.plot("intervals").lines[0].get_xdata()
    assert not calls and medians == pytest.approx(fit.summary()["q50"].to_numpy(), abs=0.01)


def test_the_default_grid_of_several_modes_shows_draws_alone():
    def two_modes(x):
        return torch.logaddexp(-(x - 3).square().sum(1), -(x + 3).square().sum(1))

    axes = otstan.fit(otstan.Target(two_modes, dim=3), seed=1, progress=False).plot("pairs")
    assert axes[2, 1].collections and not any(ax.lines for ax in axes.flat)


def test_a_fit_of_few_draws_still_has_contours(tmp_path):
    ax = fitted(tmp_path, PROGRAM, draws=10).plot("contours", vars="beta")
    assert "90%" in [line.get_label() for line in ax.lines]


def test_an_unreliable_fit_warns():
    target = otstan.Target(lambda x: (x - x.exp()).sum(1), dim=1)
    with pytest.warns(otstan.OtstanWarning):
        fit = otstan.fit(target, seed=1, family="affine", correct=False, progress=False)
    with pytest.warns(otstan.OtstanWarning, match="Do not rely on this plot"):
        fit.plot("intervals")


def test_the_overview_has_four_panels_and_renders(fit):
    axes = fit.plot()
    titles = [ax.get_title() for ax in axes.flat]
    assert titles[:3] == ["95% intervals", "Center-outward contours", "Training"]
    assert titles[3] == "Importance weights: 2,048 draws count as 2,048"
    assert all(ax.get_legend() for ax in axes.flat)
    axes[0, 0].figure.canvas.draw()


def test_contours_are_drawn_on_the_given_axes_in_the_given_order(fit):
    _, ax = plt.subplots()
    assert fit.plot("contours", vars=["sigma", "beta[2]"], levels=0.8, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sigma", "beta[2]")
    lines = {line.get_label(): line for line in ax.lines}
    sigma, beta = lines["80%"].get_data()
    squared = (np.log(sigma) / 0.5) ** 2 + ((beta + 3) / 2) ** 2
    assert stats.chi2.cdf(squared, 2) == pytest.approx(0.8, abs=4 * (0.8 * 0.2 / len(fit)) ** 0.5)
    assert "sign curves" in lines


def test_pairs_have_contours_only_for_continuous_columns(fit):
    axes = fit.plot("pairs", vars=["beta", "k"])
    assert axes.shape == (3, 3)
    assert axes[1, 0].lines and not axes[2, 0].lines and axes[2, 0].collections
    assert not axes[0, 1].get_visible()
    assert [ax.get_xlabel() for ax in axes[-1]] == ["beta[1]", "beta[2]", "k"]
    keys = [text.get_text() for text in axes[0, 0].figure.legends[0].get_texts()]
    assert keys == ["draws", "50% of the mass", "90% of the mass"]


def test_marginal_intervals_lie_inside_simultaneous_ones(fit):
    ax = fit.plot("intervals", vars="beta", levels=0.9)
    outer, inner = (np.array(lines.get_segments())[:, :, 0] for lines in ax.collections)
    # Two independent columns each get 94.9%. Four standard errors of such a quantile are 0.17 sd.
    for ends, z in ((outer, 1.949), (inner, 1.645)):
        assert (ends - [[1], [-3]]) / [[1], [2]] == pytest.approx(
            np.tile([-z, z], (2, 1)), abs=0.17
        )
    assert (outer[:, 0] < inner[:, 0]).all() and (inner[:, 1] < outer[:, 1]).all()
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
        ("intervals", {"observed": "y"}, "belongs to the kind 'predictive'"),
        ("groups", {}, "Name the group effects with vars="),
        ("predictive", {}, "generated quantities are: k"),
        ("predictive", {"vars": "k"}, "Give what 'k' replicates as observed="),
        ("predictive", {"vars": "k", "observed": "y"}, "The data have no 'y'"),
        ("predictive", {"vars": "k", "observed": [1, 2]}, r"but observed has \(2,\)"),
        ("predictive", {"vars": ["k", "beta"]}, "one variable"),
    ],
)
def test_bad_requests_are_named_and_leave_no_figure(fit, kind, options, message):
    with pytest.raises(ArgumentError, match=message):
        fit.plot(kind, **options)
    assert not plt.get_fignums()
