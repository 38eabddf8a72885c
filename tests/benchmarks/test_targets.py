import numpy as np
import pytest
import torch

from benchmarks.mixture_targets import PROGRAM, TARGETS
from benchmarks.simulated import SIMULATORS, simulate
from otstan.stan import open_model


@pytest.mark.parametrize("name", ["banana", "d20_k10"])
def test_the_program_is_the_normalised_mixture(name):
    target = TARGETS[name]
    points = 1.5 * target.sample(20, np.random.default_rng(1))
    values = open_model(PROGRAM, target.data)(torch.from_numpy(points))
    np.testing.assert_allclose(values, target.log_density(points), rtol=1e-10)


def test_exact_draws_have_the_mixtures_moments_and_weights():
    target, count = TARGETS["banana"], 40_000
    draws = target.sample(count, np.random.default_rng(1))
    assert (np.abs(draws.mean(0) - target.mean) < 4 * target.sd / count**0.5).all()
    np.testing.assert_allclose(draws.std(0), target.sd, rtol=4 / count**0.5)
    np.testing.assert_allclose(target.shares(draws), target.weights, atol=2 / count**0.5)


@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("parameters", [100, 501])
def test_simulated_data_give_the_number_of_parameters_asked_for(name, parameters, stan_models):
    density = open_model(stan_models / f"{name}.stan", simulate(name, parameters, 1))
    assert density.dim == parameters
    assert density(torch.zeros(1, parameters, dtype=torch.float64)).isfinite().all()
