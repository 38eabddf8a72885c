import math

import pytest
import torch

import otstan
from otstan.job import running
from otstan.maps.groups import Grouping
from otstan.multilevel.design import Design
from otstan.options import Options
from otstan.targets.torch_target import TorchDensity

SHARED = torch.tensor([0])
# Coordinates 1 to 5 meet only through 6 and 7.
LINKS = torch.zeros(7, 7, dtype=torch.float64)
LINKS[0, 1], LINKS[2, 3], LINKS[5, 6] = 0.4, -0.3, 0.2
LINKS[:5, 5:] = torch.linspace(-0.3, 0.3, 10).view(5, 2)


def precision_at(g):
    return g.exp()[:, None, None] * (torch.eye(7) + LINKS + LINKS.T) + torch.eye(7) / 2


def gaussian(x):
    local = x[:, 1:]
    return local.sum(1) - (local[:, None] @ precision_at(x[:, 0]) @ local[..., None])[:, 0, 0] / 2


def solved(log_density, grouping, g, resolution=0):
    density = TorchDensity(otstan.Target(log_density, grouping.dim))
    with running(density, Options(seed=1), progress=False) as job:
        design = Design(job, grouping, torch.full((grouping.dim,), 3.0, dtype=torch.float64))
        design.resolution = resolution
        return design.marginal.solve(g[:, None], tight=True), design.marginal


@pytest.mark.parametrize(
    "grouping",
    [
        Grouping(SHARED, torch.arange(1, 8)[None]),
        Grouping(SHARED, torch.tensor([[1, 2], [3, 4], [5, -1], [6, -1], [7, -1]]), bridge=2),
    ],
    ids=["dense", "bridged"],
)
def test_gaussian_locals_are_integrated_exactly(grouping):
    g = torch.tensor([-3.0, 0.0, 6.0], dtype=torch.float64, requires_grad=True)
    covariance = precision_at(g).inverse()
    exact = (covariance.sum((1, 2)) + (2 * math.pi * covariance).logdet()) / 2
    found, _ = solved(gaussian, grouping, g.detach())
    torch.testing.assert_close(found.values, exact)
    torch.testing.assert_close(found.gradients[:, 0], torch.autograd.grad(exact.sum(), g)[0])
    mean = grouping.place(found.shared, found.shapes.mean)[:, 1:]
    torch.testing.assert_close(mean, covariance.sum(2))


def test_curves_fit_skewed_groups_far_better_than_gaussians():
    shapes, g = torch.linspace(2, 10, 50).double(), torch.tensor([0.0, -1.0], dtype=torch.float64)

    def log_gamma(x):
        return (shapes * x[:, 1:] - (x[:, 1:] + x[:, :1]).exp()).sum(1)

    grouping, variances = Grouping(SHARED, torch.arange(1, 51)[:, None]), []
    for count in (0, 4, 9):
        marginal = solved(log_gamma, grouping, g, count)[1]
        logs = marginal.sampled(g[:, None], 2000) + g * shapes.sum() - shapes.lgamma().sum()
        variances.append(logs.var())
    assert max(variances[1:]) < variances[0] / 5
    assert abs(logs.exp().mean() - 1) < 4 * logs.exp().std() / 4000**0.5
