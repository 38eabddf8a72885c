import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import ot
import pytest
import torch
from matplotlib import image, pyplot

import otstan
from otstan.comparison.distances import interval_difference_ratio, standardized_w2
from otstan.comparison.nuts import NutsDraws
from otstan.comparison.reach import missed
from otstan.comparison.table import differences, w2_noise
from otstan.draws import Draws, record_of
from otstan.result import posterior_of
from otstan.targets.density import Chains
from otstan.targets.torch_target import TorchDensity

pytestmark = pytest.mark.slow

NORMAL = """
parameters { vector[2] x; }
model { x ~ normal([0, 10], [1, 2]); }
generated quantities { real fixed = 0.1; int count = poisson_rng(3); real lost = not_a_number(); }
"""
SCHOOLS = '{"J": 3, "y": [9, -2, 4], "sigma": [4, 5, 3]}'


@pytest.fixture
def write(tmp_path):
    def written(text, name="model.stan"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def test_interval_difference_ratio():
    grid = np.linspace(0, 1, 1001)
    draws = np.column_stack([grid, grid + 0.095, 2 * grid - 0.5, grid + 5])
    ratios = interval_difference_ratio(draws, np.tile(grid[:, None], 4))
    assert ratios == pytest.approx([0, 0.2, 1, 2])


def test_standardized_w2_matches_pot():
    rng = np.random.default_rng(1)
    draws, reference = rng.normal(1, 2, (70, 3)), rng.gamma(2, 3, (111, 3))
    exact = np.sqrt(ot.wasserstein_1d(draws, reference, p=2)) / reference.std(0, ddof=1)
    assert standardized_w2(draws, reference) == pytest.approx(exact)
    holed = np.append(draws[:, 0], [np.nan, np.inf])
    assert standardized_w2(holed, reference[:, 0]) == pytest.approx(exact[:1])
    assert standardized_w2([[0.1, 1]] * 3, [[0.1, 2]] * 7).tolist() == [0, np.inf]


def chains(rng, columns, memory):
    """Exact standard normal chains, each an autoregression."""
    points = rng.normal(size=(4, 500, columns))
    for t in range(1, 500):
        points[:, t] = memory * points[:, t - 1] + np.sqrt(1 - memory**2) * points[:, t]
    return points


def as_draws(points, divergences=0):
    density = TorchDensity(otstan.Target(lambda x: x.sum(1), points.shape[2]))
    return NutsDraws(density, Chains(points, divergences, 1, 1.0, "a sampler"), 0)


def test_the_noise_levels_are_the_real_spread():
    rng, columns = np.random.default_rng(1), 400
    ours, nuts = as_draws(chains(rng, columns, 0)), as_draws(chains(rng, columns, 0.7))
    names = list(ours.column_names[1:])
    table = differences(ours, nuts, names)
    for moment in ("mean", "sd"):
        scores = table[f"{moment}_diff"] / table[f"{moment}_noise"]
        assert abs(scores.std() - 1) < 4 / np.sqrt(2 * columns)
    assert not table["differs"].any()
    # The floor is for two samples like NUTS's. Each W2 varies by about a third of its mean.
    other = differences(as_draws(chains(rng, columns, 0.7)), nuts, names)
    ratio = other["w2"].mean() / w2_noise(nuts, names, len(ours)).mean()
    assert abs(ratio - 1) < 4 * np.sqrt(2 / columns) / 3


def test_a_shift_and_a_wrong_width_are_marked():
    rng = np.random.default_rng(1)
    spoilt = as_draws(chains(rng, 3, 0) * [1, 1, 0.8] + [0, 0.25, 0])
    table = differences(spoilt, as_draws(chains(rng, 3, 0)), ["x[1]", "x[2]", "x[3]"])
    assert table["differs"].tolist() == [False, True, True]
    assert abs(table["mean_diff"].iloc[1] - 0.25) < 4 * table["mean_noise"].iloc[1]
    assert abs(table["sd_diff"].iloc[2] + 0.2) < 4 * table["sd_noise"].iloc[2]


def test_a_narrow_column_far_from_zero_is_no_constant():
    rng = np.random.default_rng(1)
    ours, nuts = (as_draws(1e8 + 1e-3 * (chains(rng, 1, 0) + shift)) for shift in (1, 0))
    assert differences(ours, nuts, ["x[1]"])["differs"].all()


def test_an_unreliable_maps_bias_does_not_pass_for_noise():
    rng = np.random.default_rng(1)
    shifted = as_draws(chains(rng, 1, 0) + 0.5)
    diagnosis = replace(shifted.diagnose(), verdict="unreliable", method="map")
    record = record_of(shifted)
    sample = replace(record.sample, diagnosis=diagnosis, effective=np.zeros(1), chains=1)
    shifted = Draws(replace(record, sample=sample))
    assert differences(shifted, as_draws(chains(rng, 1, 0)), ["x[1]"])["differs"].all()


def test_nuts_is_doubted_by_stans_own_tests():
    rng = np.random.default_rng(1)
    sound = chains(rng, 2, 0)
    assert as_draws(sound).problems == []
    assert "3 of its transitions diverged" in str(as_draws(sound, 3).diagnose())
    assert "R-hat" in as_draws(sound + np.array([0, 0, 0, 1])[:, None, None]).problems[0]
    assert "effective draws" in as_draws(chains(rng, 2, 0.9)).problems[-1]


def test_compare_on_the_embedded_engine(no_cmdstan, write, tmp_path):
    result = otstan.compare(write(NORMAL), seed=1, draws=2000, progress=False)
    table, cost = result.table, result.cost
    assert list(table.index) == ["x[1]", "x[2]", "fixed", "count", "lost"] and result.agree
    assert abs(table.loc["x[2]", "mean_nuts"] - 10) < 4 * 2 / result.nuts.diagnose().ess ** 0.5
    assert (table.loc["fixed", "mean_diff":"w2"] == 0).all()
    assert result.w2 == table["w2"].iloc[:2].mean()
    assert result.nuts.stan_variable("x").shape == (2000, 2)
    assert cost["evaluations"].tolist() == [result.fit.evaluations, result.nuts.evaluations]
    assert (cost["ess_per_second"] == cost["ess"] / cost["seconds"]).all()
    assert "embedded engine's NUTS" in repr(result) and "agree" in result._repr_html_()
    figure = result.plot("x")
    assert [axes.get_title()[:4] for axes in figure.axes] == ["x[1]", "x[2]"]
    assert [len(axes.patches) for axes in figure.axes] == [2, 2]
    pyplot.close(figure)
    notes = [
        [t.get_text() for t in axes.texts] for axes in result.plot(path=tmp_path / "all.svg").axes
    ]
    assert notes == [[], [], ["always 0.1"], [], ["no finite draws"]]
    assert b"<svg" in (tmp_path / "all.svg").read_bytes()


def test_a_mode_that_nuts_misses_is_pointed_out(no_cmdstan, write, tmp_path):
    model = write(
        "parameters { real x; } "
        "model { target += log_mix(0.5, normal_lpdf(x | -9, 1), normal_lpdf(x | 9, 1)); }"
    )
    with pytest.warns(otstan.OtstanWarning, match="missed 1 of the 2 modes"):
        result = otstan.compare(model, seed=1, inits={"x": 9.0}, progress=False)
    assert (result.nuts.x > 0).all() and not result.agree
    assert result.nuts.problems[0].startswith("it missed 1 of the 2 modes")
    text = " ".join(repr(result).split())
    assert "do not count against otstan's draws" in text and "*" not in text
    assert "passed its own checks" not in text
    assert "NUTS in doubt" in result.plot(path=tmp_path / "plot.png").axes[0].get_title()


def fit_of_two_normals(distance, log_odds):
    def log_density(x):
        return torch.logaddexp(-0.5 * x[:, 0] ** 2, log_odds - 0.5 * (x[:, 0] - distance) ** 2)

    return posterior_of(otstan.fit(otstan.Target(log_density, 1), seed=1, progress=False))


def test_chains_are_doubted_unless_they_move_between_modes():
    fit, rng = fit_of_two_normals(10, 0), np.random.default_rng(1)
    noise = chains(rng, 1, 0)
    assert missed(fit, torch.from_numpy(noise + 10 * rng.integers(2, size=noise.shape))) == []
    once = 10 * (np.arange(500) % 250 < 50)[:, None]
    assert "too seldom" in missed(fit, torch.from_numpy(noise + once))[0]


def test_chains_in_a_negligible_mode_are_doubted():
    fit, noise = (
        fit_of_two_normals(30, -40),
        torch.from_numpy(chains(np.random.default_rng(1), 1, 0)),
    )
    assert missed(fit, noise) == []
    assert "under 1% of the mass" in missed(fit, noise + 30)[0]


def test_an_unreliable_fit_is_blamed_for_its_differences(no_cmdstan, write):
    model = write("parameters { real<lower=0> x; } model { x ~ normal(0, 1); }")
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        result = otstan.compare(model, seed=1, family="affine", correct=False, progress=False)
    assert "differ (*) in x. otstan's draws are unreliable" in " ".join(repr(result).split())


def test_a_doubtful_nuts_run_warns(no_cmdstan, write):
    with pytest.warns(otstan.OtstanWarning, match="NUTS is itself in doubt"):
        result = otstan.compare(write(NORMAL), seed=1, nuts={"chains": 2, "iter_sampling": 30})
    assert len(result.nuts) == 60 and "in doubt" in repr(result)


def test_discrete_parameters_are_compared_through_a_twin(no_cmdstan, write):
    model = write("data { int k; } parameters { real x; } model { x ~ normal(k, 1); }")
    twin = write(
        "parameters { real x; } "
        "model { target += log_mix(0.5, normal_lpdf(x | 1, 1), normal_lpdf(x | 2, 1)); }",
        "twin.stan",
    )
    with pytest.raises(otstan.OtstanError, match="twin="):
        otstan.compare(model, discrete={"k": [1, 2]})
    result = otstan.compare(model, discrete={"k": [1, 2]}, twin=twin, seed=1, progress=False)
    assert list(result.table.index) == ["x"] and result.agree


def test_what_nuts_cannot_run_is_refused_before_the_fit(write):
    with pytest.raises(otstan.OtstanError, match="path of a Stan file"):
        otstan.compare(otstan.Target(lambda x: pytest.fail("evaluated"), 1))
    with pytest.raises(otstan.OtstanError, match="at least 8 draws"):
        otstan.compare("absent.stan", nuts={"iter_sampling": 3})


@pytest.mark.parametrize("name", ["eight_schools", "logistic_regression"])
def test_make_compare(cmdstan, stan_models, write, tmp_path, name):
    root = stan_models.parent
    demo = (root / "examples" / "data" / "demo.json").read_text()
    data = write(SCHOOLS if name == "eight_schools" else demo, "les données $1.json")
    model = write((stan_models / f"{name}.stan").read_text(), "l'été 1.stan")
    # A finished environment that runs this Python, so that make installs nothing.
    (tmp_path / "bin").mkdir()
    write(f'#!/bin/sh\nexec "{sys.executable}" -m otstan "$@"\n', "bin/otstan").chmod(0o755)
    write("", ".base")
    plot = tmp_path / "plot.png"
    variables = [f"VENV={tmp_path}", f"MODEL={model}", f"DATA={data}"]
    command = ["make", "compare", *variables, f"ARGS=--seed 1 --plot {plot}"]
    environment = {**os.environ, "MAKEFLAGS": ""}
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for words in ("mean_noise", "interval_ratio", "ess_per_second", "CmdStan's NUTS", "agree"):
        assert words in done.stdout
    assert image.imread(plot).std() > 0.05
