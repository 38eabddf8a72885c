"""The batched ascent, with a dense and a limited memory."""

import pytest
import torch

import otstan
from otstan.job import Job
from otstan.options import Options
from otstan.search.start import find_start
from otstan.targets.ascent import ascend
from otstan.targets.torch_target import TorchDensity


def starts(count, dim):
    return torch.randn(count, dim, generator=torch.Generator().manual_seed(1)).double()


@pytest.mark.parametrize("limited", [False, True])
def test_each_run_ends_as_it_would_alone(limited):
    def log_density(x):
        valley = -(1 - x[:, 0]).square() - 10 * (x[:, 1:] - x[:, :-1].square()).square().sum(1)
        return valley.where(x[:, 0] < 5, -torch.inf)

    density, first = TorchDensity(otstan.Target(log_density, 2)), starts(6, 2)
    first[2, 0] = 6
    together = ascend(density, first, 300, tolerance=1e-10, limited=limited)
    assert together.arrived.tolist() == [True, True, False, True, True, True]
    assert (together.points[together.arrived] - 1).abs().max() < 1e-3
    for row, point in enumerate(together.points):
        alone = ascend(density, first[row, None], 300, tolerance=1e-10, limited=limited)
        torch.testing.assert_close(alone.points[0], point)


def test_a_limited_memory_learns_each_coordinates_scale():
    scales = torch.logspace(-3, 3, 400, dtype=torch.float64)
    density = TorchDensity(otstan.Target(lambda x: -((x - 3) / scales).square().sum(1) / 2, 400))
    runs = ascend(density, starts(3, 400), 60, limited=True)
    assert runs.arrived.all() and ((runs.points - 3) / scales).abs().max() < 0.01


def test_bad_scaling_does_not_hide_a_second_mode_in_many_dimensions():
    scales = torch.logspace(-1, 1.5, 295, dtype=torch.float64)

    def log_density(x):
        first, second = (-(x[:, :5] - center).square().sum(1) / 2 for center in (3, -1))
        return first.logaddexp(second) - ((x[:, 5:] - 3) / scales).square().sum(1) / 2

    job = Job(TorchDensity(otstan.Target(log_density, 300)), Options(), torch.Generator())
    job.generator.manual_seed(1)
    with torch.no_grad():
        assert set(find_start(job, None, None).scattered[:, 0].round().tolist()) == {-1, 3}
