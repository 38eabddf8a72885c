import numpy as np
import pytest
import torch
from scipy import special, stats

import otstan
from otstan.maps.continuous import TransportMap
from otstan.potentials.quadratic import LowRank, Quadratic
from otstan.potentials.ridge import Ridge
from otstan.search.gaussian import gaussian_rounds, laplace
from otstan.targets.torch_target import TorchDensity
from otstan.training.sinkhorn import sinkhorn_step
from otstan.training.units import with_units

pytestmark = pytest.mark.slow

SHAPE = 4.0


def log_gamma(x):
    """Independent logs of gamma variables: skewed, with a known optimal map."""
    return (SHAPE * x - x.exp()).sum(1)


def reference(count, dim):
    return torch.randn(count, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("geometry", ["whitened", "euclidean"])
def test_a_gaussian_is_recovered_exactly_at_any_scale(geometry):
    factor = (reference(4, 4).tril() + 3 * torch.eye(4)) * torch.logspace(-3, 3, 4).double()[
        :, None
    ]
    truth = torch.distributions.MultivariateNormal(7 * factor.sum(1), scale_tril=factor)
    fit = otstan.fit(otstan.Target(truth.log_prob, dim=4), seed=1, geometry=geometry)
    assert fit.diagnose().verdict == "good" and isinstance(fit.map.potential, Quadratic)
    y = fit.map.forward(reference(100, 4))
    torch.testing.assert_close(fit.map.log_prob(y), truth.log_prob(y), rtol=0, atol=1e-4)


@pytest.mark.parametrize("geometry", ["whitened", "euclidean"])
def test_every_seed_finds_the_one_optimal_map(geometry):
    x = reference(2000, 3)
    exact = np.log(stats.gamma(SHAPE).ppf(stats.norm.cdf(x)))
    for seed in (1, 2, 3):
        fit = otstan.fit(
            otstan.Target(log_gamma, dim=3), seed=seed, geometry=geometry, correct=False
        )
        assert isinstance(fit.map.potential, Ridge) and fit.diagnose().verdict == "good"
        distance = np.sqrt(np.mean((fit.map.forward(x).numpy() - exact) ** 2))
        # The best affine map is 0.12 sd away, and a map with any other rotation about 1.4.
        assert distance / special.polygamma(1, SHAPE) ** 0.5 < 0.05


@pytest.mark.parametrize("activation", ["tanh", "softsign", "sqnl", "squareplus"])
def test_each_activation_improves_on_the_affine_map(activation):
    target = otstan.Target(log_gamma, dim=2)
    spreads = []
    for family in ("affine", otstan.Convex(units=12, activation=activation)):
        points, log_map = otstan.fit(target, seed=1, family=family).map.push(reference(5000, 2))
        spreads.append((log_gamma(points) - log_map).var())
    assert spreads[1] < spreads[0] / 2


def test_first_order_training_improves_on_the_affine_map():
    target = otstan.Target(lambda x: (10 * x - x.exp()).sum(1), dim=30)
    objectives = []
    for family in ("affine", "convex"):
        points, log_map = otstan.fit(target, seed=1, family=family).map.push(reference(5000, 30))
        objectives.append(target.log_density(points) - log_map)
    gain = objectives[1] - objectives[0]
    assert gain.mean() > 4 * gain.std() / len(gain) ** 0.5


def test_the_sinkhorn_step_alone_brings_the_map_nearer_the_draws():
    rng, generator = np.random.default_rng(1), torch.Generator().manual_seed(1)
    draws = torch.tensor(np.log(rng.gamma(1.0, size=(2000, 2))))
    affine = TransportMap.gaussian(draws.mean(0), draws.std(0).diag())
    before = affine.replace(potential=with_units(affine.potential, otstan.Convex(), generator))
    after = sinkhorn_step(before, draws, generator)

    def distance(transport):
        own = transport.forward(reference(20_000, 2))
        return sum(stats.wasserstein_distance(own[:, i], draws[:, i]) for i in range(2))

    assert distance(after) < 0.8 * min(distance(before), distance(affine))


def test_many_dimensions_use_the_low_rank_form():
    dim = 400
    scales = torch.logspace(-1, 1, dim, dtype=torch.float64)

    def log_density(x):
        z = x / scales - 1
        return -z.square().sum(1) / 2 - 24 * z.sum(1).square() / dim / 2

    fit = otstan.fit(otstan.Target(log_density, dim=dim), seed=1)
    assert isinstance(getattr(fit.map.potential, "base", fit.map.potential), LowRank)
    assert fit.diagnose().verdict != "unreliable"
    z, error = fit.stan_variable("x") / scales.numpy() - 1, fit.diagnose().ess ** -0.5
    assert np.abs(z.mean(0)).max() < 4.5 * error
    assert z.sum(1).std() / dim**0.5 == pytest.approx(0.2, rel=4 * error)


@pytest.mark.parametrize("family", ["affine", "convex"])
def test_an_earlier_fit_halves_the_training(stan_models, family):
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(63), rng.normal(size=(63, 4))]
    y = (rng.random(63) < special.expit(design @ [0.5, 1.5, -1, 0, 1])).astype(int)

    def fit(rows, **options):
        data = {"N": rows, "K": 5, "X": design[:rows], "y": y[:rows]}
        return otstan.fit(
            stan_models / "logistic_regression.stan", data, seed=rows, family=family, **options
        )

    cold, warm = fit(63), fit(63, warm_start=fit(60))
    assert 2 * warm.evaluations_by_stage.get("training", 0) <= cold.evaluations_by_stage["training"]
    a, b = cold.summary(), warm.summary()
    assert (abs(a["mean"] - b["mean"]) < 4 * np.hypot(a.mcse, b.mcse)).all()


def test_a_large_sample_comes_from_a_map_refined_to_need_no_correction():
    shapes, draws = torch.tensor([30.0, 100.0], dtype=torch.float64), 100_000
    target = otstan.Target(lambda x: (shapes * x - x.exp()).sum(1), dim=2)
    fit = otstan.fit(target, seed=1, draws=draws, progress=False)
    assert fit.diagnose().verdict == "good" and fit.evaluations < draws / 4
    summary, sd = fit.summary(), shapes.polygamma(1).sqrt().numpy()
    assert (abs(summary["mean"] - shapes.digamma().numpy()) < 4 * summary["mcse"]).all()
    assert (abs(summary["sd"] / sd - 1) < 4 / (2 * summary["ess"]) ** 0.5).all()
    # An affine map has no skew, and would miss this by twenty standard errors.
    first = fit.stan_variable("x")[:, 0]
    skew = np.mean(((first - first.mean()) / first.std()) ** 3)
    assert skew == pytest.approx(special.polygamma(2, 30) / sd[0] ** 3, abs=4 * (6 / draws) ** 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_gaussian_rounds_do_not_run_off_in_a_hierarchy(seed):
    """Poisson counts with an effect each, from a start that is far too wide."""
    counts = 100 * torch.linspace(-2, 2, 30, dtype=torch.float64).exp()

    def log_density(x):
        log_scale, rates = x[:, 0], x[:, 1:2] + x[:, 2:]
        prior = -29 * log_scale - x[:, 2:].square().sum(1) / (2 * log_scale).exp() / 2
        return prior + (counts * rates - 100 * rates.exp()).sum(1)

    density = TorchDensity(otstan.Target(log_density, dim=32))
    eye = torch.eye(32, dtype=torch.float64)
    first = TransportMap.gaussian(3 * eye[0], eye)
    *_, last = gaussian_rounds(density, first, torch.Generator().manual_seed(seed))
    # Each log rate has an sd of about 1 / √count, and the prior moves none by half of that.
    errors = (last.center[1] + last.center[2:] - (counts / 100).log()) * counts.sqrt()
    assert errors.abs().max() < 1


def test_an_overflowing_curvature_leaves_the_guess_as_it_was():
    density = TorchDensity(otstan.Target(lambda x: -x.sum(1).exp(), dim=3))
    guess = 1e3 * torch.eye(3, dtype=torch.float64)
    factor, peaked = laplace(density, torch.full((3,), 234.0).double(), guess)
    assert not peaked and factor.equal(guess)


@pytest.mark.parametrize("seed", range(4))
def test_an_unscaled_predictor_under_a_log_link(seed):
    """Each of two doses has its own Poisson rate, whose posterior is then a gamma."""
    doses, counts = torch.tensor([[-2e4, 3e4], [40.0, 90.0]], dtype=torch.float64)

    def log_density(x):
        rates = x[:, :1] + x[:, 1:2] * doses
        return (counts * rates - rates.exp()).sum(1) - x[:, 2:].square().sum(1) / 2

    fit = otstan.fit(otstan.Target(log_density, dim=20), seed=seed)
    assert fit.diagnose().verdict != "unreliable" and fit.diagnose().method != "mcmc"
    slope = fit.summary().loc["x[2]"]
    exact = (special.digamma(90) - special.digamma(40)) / 5e4
    assert abs(slope["mean"] - exact) < 4 * slope["mcse"]
