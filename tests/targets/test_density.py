import pytest
import torch

import otstan
from otstan.errors import BudgetExhausted
from otstan.maps.continuous import TransportMap
from otstan.stan import open_model
from otstan.targets.torch_target import TorchDensity

SOURCE = "parameters { vector[2] x; } model { x[1] ~ normal(3, 2); x[2] ~ normal(x[1], 0.5); }"


def log_density(x):
    return -((x[:, 0] - 3) / 2).square() / 2 - ((x[:, 1] - x[:, 0]) / 0.5).square() / 2


@pytest.fixture(params=["stan", "torch"])
def density(request, tmp_path):
    if request.param == "torch":
        return TorchDensity(otstan.Target(log_density, dim=2))
    (tmp_path / "model.stan").write_text(SOURCE)
    return open_model(tmp_path / "model.stan")


def test_gradcheck(density):
    points = torch.tensor([[0.3, -1.0], [2.0, 4.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(density, points)


def test_a_plain_torch_optimiser_trains_a_map(density):
    generator = torch.Generator().manual_seed(1)
    transport = TransportMap.gaussian(torch.zeros(2).double(), torch.eye(2).double())
    x = transport.reference(32, generator)
    x = torch.linalg.qr(x - x.mean(0)).Q * len(x) ** 0.5
    optimiser = torch.optim.LBFGS(
        [p.requires_grad_() for p in transport.parameters()], line_search_fn="strong_wolfe"
    )

    def reverse_kl():
        optimiser.zero_grad()
        points, log_map = transport.push(x)
        loss = (log_map - density(points)).mean()
        loss.backward()
        return loss

    for _ in range(5):
        optimiser.step(reverse_kl)
    # With these points' exact moments, the optimum is the exact Gaussian.
    y = transport.forward(x).detach()
    assert y.mean(0).tolist() == pytest.approx([3, 3], abs=1e-3)
    assert y.T.cov(correction=0).flatten().tolist() == pytest.approx([4, 4, 4, 4.25], abs=1e-2)


def test_a_failed_point_does_not_poison_its_batch():
    density = TorchDensity(otstan.Target(lambda x: x[:, 0].sqrt(), dim=1))
    values, gradients = density.with_gradient(torch.tensor([[4.0], [-1.0]], dtype=torch.float64))
    assert values.tolist() == [2, -torch.inf] and gradients.tolist() == [[0.25], [0]]


def test_a_point_that_raises_does_not_poison_its_batch():
    gamma = torch.distributions.Gamma(2.0, 1.0)
    density = TorchDensity(otstan.Target(lambda x: gamma.log_prob(x[:, 0]), dim=1))
    values, gradients = density.with_gradient(torch.tensor([[1.0], [-1.0], [0.5]]).double())
    assert values[:2].tolist() == [-1, -torch.inf] and gradients.tolist() == [[0], [0], [1]]


def test_the_budget_is_never_passed(density):
    density.limit = 5
    density(torch.zeros(3, 2).double())
    with pytest.raises(BudgetExhausted):
        density(torch.zeros(3, 2).double())
    assert density.evaluations == 3


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: -x.square(), "shape"),
        (lambda x: -x.detach().square().sum(1), "differentiate"),
        (lambda x: (x @ torch.eye(2)).sum(1), "float64"),
    ],
)
def test_a_wrong_function_is_named(function, words):
    with pytest.raises(otstan.OtstanError, match=words):
        otstan.fit(otstan.Target(function, dim=2), seed=1)
