import pytest
import torch

import otstan
from otstan.checks.improper import flat_directions
from otstan.maps.continuous import TransportMap
from otstan.targets.torch_target import TorchDensity


@pytest.mark.parametrize(
    ("dim", "term", "names"),
    [
        (1500, lambda x: 0 * x[:, -2] - x[:, -1] ** 2, ["x[1499]"]),
        (300, lambda x: -((x[:, -2] + x[:, -1]) ** 2), ["x[299]", "x[300]"]),
        (300, lambda x: -(x[:, -2] ** 2) - x[:, -1] ** 2, []),
    ],
)
def test_flat_directions_among_many_parameters(dim, term, names):
    density = TorchDensity(otstan.Target(lambda x: term(x) - x[:, :-2].square().sum(1), dim=dim))
    ones = torch.ones(dim, dtype=torch.float64)
    assert flat_directions(density, TransportMap.gaussian(0 * ones, ones), None) == names
