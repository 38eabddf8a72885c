import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats

import otstan
from otstan.errors import ArgumentError
from otstan.quantiles.coupling import couple

pytestmark = pytest.mark.filterwarnings("error::otstan.OtstanWarning")


@pytest.fixture(scope="module")
def positive(program):
    text = "parameters { real<lower=0> s; } model { s ~ gamma(30, 10); }"
    return otstan.fit(program(text), seed=1, progress=False)


def test_gaussians_that_do_not_commute_match_bures(gaussian):
    mean, prior = np.array([0.0, 0, 29]), np.array([[9.0, -4, 1], [-4, 4, 0], [1, 0, 1]])
    data = {"D": 3, "mean": mean, "covariance": prior}
    transport = gaussian.fit.transport_from(prior=gaussian.path, data=data)
    root = linalg.sqrtm(prior)
    middle = linalg.sqrtm(root @ gaussian.covariance @ root)
    squared = ((mean - gaussian.mean) ** 2).sum() + np.trace(
        prior + gaussian.covariance - 2 * middle
    )
    assert transport.w2 == pytest.approx(np.sqrt(squared), rel=1e-6)

    start, half, end = (transport.geodesic(t).stan_variable("x") for t in (0, 0.5, 1))
    matrix = linalg.inv(root) @ middle @ linalg.inv(root)
    assert end == pytest.approx(gaussian.mean + (start - mean) @ matrix, abs=1e-5)
    assert half == pytest.approx((start + end) / 2)
    assert start.std(0) == pytest.approx([3, 2, 1], rel=0.05)


def test_the_prior_gets_the_fits_data_by_default(gaussian):
    assert gaussian.fit.transport_from(gaussian.path).w2 == pytest.approx(0, abs=1e-5)


def test_one_constrained_parameter_matches_quadrature(positive, program):
    prior = program("parameters { real<lower=0> s; } model { s ~ gamma(2, 1); }")
    transport = positive.transport_from(prior)
    before, after = stats.gamma(2), stats.gamma(30, scale=0.1)
    squared = integrate.quad(lambda u: np.log(before.ppf(u) / after.ppf(u)) ** 2, 0, 1)[0]
    assert transport.w2_error < 0.01
    assert transport.w2 == pytest.approx(np.sqrt(squared), abs=4 * transport.w2_error)
    for t, truth in ((0, before), (1, after)):
        assert stats.kstest(transport.geodesic(t).stan_variable("s"), truth.cdf).pvalue > 1e-3
    with pytest.raises(ArgumentError, match="from 0 to 1"):
        transport.geodesic(1.5)


@pytest.mark.parametrize("shape", ["skewed", "two modes"])
@pytest.mark.slow
def test_a_known_convex_gradient_is_recovered(shape):
    generator = torch.Generator().manual_seed(1)
    z = torch.randn(3, 30_000, 3, generator=generator, dtype=torch.float64)
    turn = torch.linalg.qr(z[0, :3]).Q
    x = z * z.new_tensor([2.0, 1, 0.5])

    def optimal(x):
        if shape == "skewed":
            return (0.4 * x @ turn).exp() @ turn.mT
        return 0.3 * x + 2 * torch.tanh(10 * x @ turn[:, :1]) * turn[:, 0]

    with torch.no_grad():
        found, affine = (couple(x[0], optimal(x[1]), generator, train=on) for on in (True, False))
    truth = float((optimal(x) - x).square().sum(2).mean().sqrt())
    assert found.cost**0.5 == pytest.approx(truth, rel=0.02)
    assert found.bound**0.5 == pytest.approx(truth, rel=0.02)
    errors = [float((c.sources - x[1]).square().sum(1).mean().sqrt()) for c in (found, affine)]
    # The source's spread is 2.3.
    assert errors[0] < min(0.15, errors[1] / 2)


def test_a_dependence_that_the_coupling_misses_is_measured():
    generator = torch.Generator().manual_seed(1)
    z = torch.randn(3, 20_000, 10, generator=generator, dtype=torch.float64)
    radial = z[1] * z[1].square().mean(1, keepdim=True).sqrt()
    missed, met = (couple(z[0], y, generator, train=False).misfit for y in (radial, z[2]))
    assert missed > 5 * met


def test_an_improper_prior_is_refused(gaussian, program):
    prior = program("parameters { vector[3] x; } model { x[1:2] ~ std_normal(); }")
    with pytest.raises(otstan.OtstanError, match="must be proper"):
        gaussian.fit.transport_from(prior)


def test_a_prior_without_a_variance_is_infinitely_far(program):
    fit = otstan.fit(program("parameters { real x; } model { x ~ std_normal(); }"), seed=1)
    with pytest.warns(otstan.OtstanWarning, match="infinite"):
        transport = fit.transport_from(
            program("generated quantities { real x = cauchy_rng(0, 1); }")
        )
    assert transport.w2 == np.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters { real t; } model { t ~ std_normal(); }", "no parameter 's'"),
        ("parameters { real s; } model { s ~ std_normal(); }", "constraints"),
    ],
)
def test_a_prior_of_other_parameters_is_refused(positive, program, text, message):
    with pytest.raises(ArgumentError, match=message):
        positive.transport_from(program(text))
