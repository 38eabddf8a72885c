"""Modes off every axis, whose only trace lies far from the known ones."""

import numpy as np
import pytest
import torch

import otstan
from benchmarks.trial_cases import generate, shares
from otstan.job import running
from otstan.options import Options
from otstan.search.origins import tail_origins, tail_span
from otstan.search.peaks import climbs_to
from otstan.search.survey import scan_peak
from otstan.search.sweep import Sweep
from otstan.search.waves import LONG_SWEEP, search_modes
from otstan.stan import open_model
from otstan.targets.torch_target import TorchDensity
from tests.training.test_scan import normal, start_of, student


def far_points(dim):
    generator = torch.Generator().manual_seed(1)
    noise = torch.randn(200, dim, generator=generator, dtype=torch.float64)
    return (noise * torch.logspace(4, 6, 200, dtype=torch.float64)[:, None]).requires_grad_()


@pytest.mark.parametrize(
    ("log_density", "has_origin"),
    [
        (lambda x: student(x, 0, 1).sum(1), True),
        (lambda x: -3 * (x * x.new_tensor([1, 5, 0.2])).square().sum(1).log1p(), True),
        (lambda x: -x.abs().sqrt().sum(1), False),
    ],
    ids=["product", "elliptical", "stretched exponential"],
)
def test_only_a_power_of_the_distance_has_an_origin(log_density, has_origin):
    points, center = far_points(3), torch.tensor([300.0, -70.0, 5.0], dtype=torch.float64)
    (gradients,) = torch.autograd.grad(log_density(points - center).sum(), points)
    origins = tail_origins(points.detach(), gradients, tail_span(points.detach()), 4)
    assert [origin.tolist() for origin in origins] == has_origin * [
        pytest.approx(center.tolist(), abs=0.5)
    ]


@pytest.mark.parametrize("ordinary", [0, 12])
def test_a_far_narrow_mode_that_shows_only_in_the_farthest_tail(ordinary):
    center = torch.tensor([-7.0, -19.0, 24.0], dtype=torch.float64)

    def log_density(x):
        near = -7 * (x[:, :3].square() / 13).log1p().sum(1)
        far = -4 * (((x[:, :3] - center) / 0.002).square() / 7).log1p().sum(1) + 20
        return near.logaddexp(far) - x[:, 3:].square().sum(1) / 2

    start = start_of(TorchDensity(otstan.Target(log_density, 3 + ordinary)))
    assert len(start.gaussians) == 2
    assert (start.gaussians[0].center[:3] - center).norm() < 0.002


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_tail_that_takes_over_at_only_a_few_of_the_farthest_readings(seed):
    center = torch.tensor([25.0, 2.0, -10.0], dtype=torch.float64)

    def log_density(x):
        near = student(x[:, :3], 0, 1, 9.5).sum(1)
        return near.logaddexp(student(x[:, :3], center, 0.002, 6.2).sum(1)) - x[:, 3].square() / 2

    start = start_of(TorchDensity(otstan.Target(log_density, 4)), seed=seed)
    assert min((g.center[:3] - center).norm() for g in start.gaussians) < 0.002


def test_a_narrow_mode_in_a_heavy_tail_is_climbed_to_from_its_far_side_too():
    def log_density(x):
        return student(x, 0, 1, 8).logaddexp(student(x, 1000, 0.05, 8) + 12).sum(1)

    density = TorchDensity(otstan.Target(log_density, 1))
    with running(density, Options(seed=1, search=0), progress=False) as job:
        (peak,) = search_modes(job, torch.zeros(1, 1, dtype=torch.float64)).peaks
        leads = Sweep(job, peak, scan_peak(density, peak)).in_the_open(*LONG_SWEEP)
    assert any(1000 < float(start) < 1400 for start, _ in leads)


@pytest.mark.parametrize(
    ("case", "seeds"),
    [(800060, range(1, 5)), (800251, [1]), (700130, [3, 10]), (2001700, [1, 7, 8])]
    + [(1200020, [1]), (2300044, [1, 6])],
    ids=["narrow modes that a long step would pass", "a rotated spike on the top of its slab"]
    + ["a narrow mode that Newton's step crosses", "a heavy tail beyond a broad mode"]
    + [
        "high modes whose tails hide the valley beside a low one",
        "a steep sign among many of a light mode",
    ],
)
def test_every_component_of_a_generated_mixture_has_its_mode(tmp_path, case, seeds):
    law = generate(case).law
    (tmp_path / "m.stan").write_text(law.program)
    density, rng = open_model(tmp_path / "m.stan", law.data), np.random.default_rng(1)
    exact = shares(law, law.structured(law.draw(100_000, rng))).argmax(0)
    for seed in seeds:
        modes = start_of(density, seed).gaussians
        draws = [mode.draw(50, torch.Generator().manual_seed(1)) for mode in modes]
        draws = [law.structured(density.outputs(x, 0)) for x in draws]
        found = [np.bincount(shares(law, x).argmax(0)).argmax() for x in draws]
        assert set(found) == set(exact)


@pytest.mark.parametrize("place", [-2500, 1800, 2900])
def test_a_narrow_mode_on_a_rotated_slab_is_not_crowded_out(place):
    way = torch.linspace(1, 2, 18, dtype=torch.float64)
    way /= way.norm()

    def log_density(x):
        along = x @ way
        terms = normal(along, 0, 1), normal(along, 20, 1000) - 2, normal(along, place, 20) + 18
        return torch.stack(terms).logsumexp(0) - (x - along[:, None] * way).square().sum(1) / 2

    start = start_of(TorchDensity(otstan.Target(log_density, len(way))))
    assert float(start.gaussians[0].center @ way) == pytest.approx(place, abs=1)


@pytest.mark.parametrize("narrowing", [0.003, 0.05])
def test_a_wide_spike_of_two_parameters_at_a_named_place_far_down_its_slab(tmp_path, narrowing):
    (tmp_path / "m.stan").write_text("""
        data { array[1] real width; }
        parameters { vector[2] b; real<lower=0> rate; }
        model {
          target += log_mix(0.5, normal_lpdf(b | [-0.8, 0.6]', 0.1), normal_lpdf(b | 0, width[1]));
          rate ~ gamma(10, 1);
        }""")
    density = open_model(tmp_path / "m.stan", {"width": [0.1 * narrowing]})
    with running(density, Options(seed=1, search=0), progress=False) as job:
        (peak,) = search_modes(job, torch.tensor([[-0.8, 0.6, 2.0]], dtype=torch.float64)).peaks
        leads = Sweep(job, peak, scan_peak(density, peak)).at_named_places()
    assert any(start[:2].norm() < 1e-9 for start, _ in leads)


def test_a_slab_whose_spike_lies_just_one_sd_out_is_still_a_mode():
    def log_density(x):
        return normal(x, 0, 1).logaddexp(normal(x, 1, 0.01)).sum(1)

    start = start_of(TorchDensity(otstan.Target(log_density, 1)))
    assert sorted(float(g.center) for g in start.gaussians) == pytest.approx([0, 1], abs=0.01)


def test_a_run_above_a_peak_is_not_on_its_way_there():
    def log_density(x):
        return student(x, 0, 1).logaddexp(student(x, 1000, 300, 1) + 10)[:, 0]

    density = TorchDensity(otstan.Target(log_density, 1))
    with running(density, Options(search=0), progress=False) as job:
        peaks = search_modes(job, torch.zeros(1, 1, dtype=torch.float64)).peaks
        far, near = peaks[0].summit + 950, peaks[0].summit - 5
        assert not climbs_to(job, peaks, far, float(density(far[None])))
        assert climbs_to(job, peaks, near, float(density(near[None])))
