import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import otstan
from benchmarks.mixture_targets import PROGRAM, TARGETS
from otstan.correction.weights import weigh
from otstan.potentials.ridge import Ridge
from otstan.training import elbow

pytestmark = pytest.mark.slow


def own_draws(fit, count=40_000):
    points, log_map = fit.map.push(fit.map.reference(count, torch.Generator().manual_seed(0)))
    return points.numpy(), log_map.numpy()


def assert_right(fit, mean, sd):
    summary = fit.summary().iloc[: len(mean)]
    assert fit.diagnose().verdict != "unreliable"
    assert (abs(summary["mean"] - mean) < 4 * summary.mcse).all()
    assert (abs(summary.sd / sd - 1) < 0.1).all()


@pytest.mark.parametrize(("name", "kl"), [("two_balls", 0.02), ("d5_k3", 0.15), ("d20_k10", 1.0)])
def test_one_map_covers_every_mode(name, kl):
    target = TARGETS[name]
    fit = otstan.fit(PROGRAM, target.data, seed=1)
    assert len(fit.modes()) == target.modes
    points, log_map = own_draws(fit)
    ratios = target.log_density(points) - log_map
    assert -ratios.mean() < kl
    assert np.exp(ratios).mean() ** 2 / np.exp(2 * ratios).mean() > 0.4
    assert abs(target.shares(points) - target.weights).max() < 0.01
    assert abs(fit.log_evidence.value) < 0.05
    assert_right(fit, target.mean, target.sd)


def test_weights_follow_mass_and_not_height(tmp_path):
    (tmp_path / "m.stan").write_text(
        "parameters { vector[2] x; } model {"
        "target += log_mix(0.2, gumbel_lpdf(x | -6, 0.2), gumbel_lpdf(x | 6, 1.5)); }"
    )
    fit = otstan.fit(tmp_path / "m.stan", seed=1)
    assert list(fit.modes().weight__) == pytest.approx([0.8, 0.2], abs=0.02)
    assert (own_draws(fit)[0][:, 0] < -2).mean() == pytest.approx(0.2, abs=0.01)
    parts = [stats.gumbel_r(-6, 0.2), stats.gumbel_r(6, 1.5)]
    mean, square = (0.2 * parts[0].moment(k) + 0.8 * parts[1].moment(k) for k in (1, 2))
    assert_right(fit, [mean] * 2, (square - mean**2) ** 0.5)
    assert "Mode 2 has weight 0.2" in str(fit.diagnose()) or "weight 0.19" in str(fit.diagnose())


def test_label_switching_gives_six_equal_modes(tmp_path):
    (tmp_path / "m.stan").write_text(
        "data { int N; vector[N] y; } parameters { vector[3] mu; } model { mu ~ normal(0, 10);"
        "for (n in 1:N) target += log_sum_exp(-0.5 * square(y[n] - mu)); }"
    )
    y = np.repeat([-4, 0, 5], 20) + np.random.default_rng(1).normal(size=60)
    fit = otstan.fit(tmp_path / "m.stan", {"N": 60, "y": y}, seed=1)
    assert list(fit.modes().weight__) == pytest.approx([1 / 6] * 6, abs=0.01)
    orders = own_draws(fit)[0].argsort(1)
    for order in itertools.permutations(range(3)):
        assert (orders == order).all(1).mean() == pytest.approx(1 / 6, abs=0.01)


def test_modes_with_a_kink_are_found_and_weighed():
    def log_density(x):
        return (-(x + 7).abs().sum(1)).logaddexp(-(x - 7).abs().sum(1) + np.log(3))

    fit = otstan.fit(otstan.Target(log_density, dim=2), seed=1)
    assert_right(fit, [3.5] * 2, (2 + 196 * 3 / 16) ** 0.5)


def mixture(center, weight):
    def log_density(x):
        near = -x[:, 0].square() / 2 + np.log1p(-weight)
        return near.logaddexp(-(x[:, 0] - center).square() / 2 + np.log(weight))

    return otstan.Target(log_density, dim=1)


def test_a_mode_of_no_mass_is_dropped():
    assert len(otstan.fit(mixture(14.0, 1e-12), seed=1, inits={"x": [14]}).modes()) == 1


def test_the_users_start_finds_a_mode_beyond_the_search():
    fit = otstan.fit(mixture(5000.0, 0.4), seed=1, inits=[{"x": [4990.0]}])
    assert list(fit.modes().weight__) == pytest.approx([0.6, 0.4], abs=0.02)


def test_a_larger_search_is_made_on_request():
    assert "from 220 starts" in str(otstan.fit(mixture(0.0, 0.5), seed=1, search=200).diagnose())


@pytest.mark.parametrize("components", [1, 3])
def test_draws_are_right_whatever_the_number_of_components(components):
    fit = otstan.fit(mixture(9.0, 0.3), seed=1, family=otstan.Convex(components=components))
    assert len(getattr(fit.map.potential, "parts", [0])) == components
    assert_right(fit, [2.7], (1 + 81 * 0.21) ** 0.5)


def test_the_elbow_is_at_the_number_of_modes():
    kl = otstan.fit(mixture(9.0, 0.3), seed=1).elbow(seed=1).kl
    assert list(kl.index) == [1, 2, 3]
    assert kl[1] > 10 * abs(kl[2]) and abs(kl[2]) < 0.02


@pytest.mark.parametrize("family", ["affine", otstan.Convex(components=3)])
def test_the_elbows_first_row_is_one_component_whatever_the_fit_had(family, monkeypatch):
    weighed = []

    def spy(density, proposal, *more):
        weighed.append(proposal.map)
        return weigh(density, proposal, *more)

    monkeypatch.setattr("otstan.training.elbow.weigh", spy)
    skewed = otstan.Target(lambda x: (x - x.exp()).sum(1), dim=1)
    objective = otstan.fit(skewed, seed=1, family=family).elbow(components=1, seed=1).objective[1]
    assert isinstance(weighed[0].potential, Ridge)
    # The density integrates to one, so the objective is minus the KL, here found by quadrature.
    x, weights = np.polynomial.hermite_e.hermegauss(100)
    points, log_map = weighed[0].push(torch.tensor(x)[:, None])
    ratios, weights = (skewed.log_density(points) - log_map).numpy(), weights / weights.sum()
    exact = weights @ ratios
    assert abs(objective - exact) < 4 * (weights @ (ratios - exact) ** 2 / elbow.POINTS) ** 0.5
    # The best Gaussian has a KL of 1 - log(2π) / 2.
    assert -exact < (1 - np.log(2 * np.pi) / 2) / 4


def test_training_that_goes_astray_leaves_the_starting_map(monkeypatch):
    def objective(steps, rate):
        monkeypatch.setattr("otstan.training.cover.STEPS", steps)
        monkeypatch.setattr("otstan.training.cover.RATE", rate)
        points, log_map = own_draws(otstan.fit(mixture(9.0, 0.3), seed=1))
        return (mixture(9.0, 0.3).log_density(torch.tensor(points)).numpy() - log_map).mean()

    assert objective(steps=20, rate=5.0) >= objective(steps=0, rate=0.0)
