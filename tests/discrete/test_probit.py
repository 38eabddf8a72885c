import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from otstan.discrete import probit


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_two_levels_match_the_closed_form_far_into_the_tail():
    gaps = torch.linspace(-8, 8, 33, dtype=torch.float64)
    got = probit.one_hot_probabilities(torch.stack([gaps, 0 * gaps], dim=1))[:, 0]
    np.testing.assert_allclose(got, norm.cdf(gaps / 2**0.5), rtol=1e-4)


@pytest.mark.parametrize("levels", [3, 20, 1000])
def test_quadrature_matches_adaptive_integration(levels):
    heights = 0.5 * normal(levels)
    gaps = (heights[0] - heights[1:]).numpy()
    exact = quad(lambda e: norm.pdf(e) * norm.cdf(e + gaps).prod(), -10, 10, epsabs=1e-13)[0]
    got = probit.one_hot_probabilities(heights)
    assert float(got[0]) == pytest.approx(exact, rel=1e-4)
    assert float(got.sum()) == pytest.approx(1, abs=1e-4)


def test_ordinal_probabilities_match_counting():
    heights = torch.tensor([0.0, 0.5, -3.0, -0.4], dtype=torch.float64)
    positions = torch.tensor([0.0, 1.0, 2.0, 4.0], dtype=torch.float64)
    noise = torch.special.ndtri((torch.arange(100_000) + 0.5) / 100_000)
    counted = (heights + noise[:, None] * positions).argmax(1).bincount() / len(noise)
    got = probit.ordinal_probability(heights.expand(4, -1), positions, torch.arange(4))
    np.testing.assert_allclose(got, counted, atol=2 / len(noise))
    assert got[2] == 0


@pytest.mark.parametrize("levels", [1, 2, 5, 300])
def test_heights_reproduce_their_probabilities(levels):
    wanted = (4 * normal(3, levels)).softmax(1)
    got = probit.one_hot_probabilities(probit.heights_for(wanted))
    assert (got - wanted).abs().sum(1).max() < 1e-4
