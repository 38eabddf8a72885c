"""Placement on a device, proved without one.

torch's own fake tensors hold no values, and a CPU build of torch can neither index nor
differentiate them on "cuda". So they run training steps on "cuda" only where torch has CUDA,
and otherwise on the meta device. Whole fits, which branch on values, run on the fake CUDA
tensors of tests/fake_cuda.py, and on real ones where there is a GPU.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import otstan
from otstan.correction.weights import CHUNK_POINTS, weigh
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.placement import automatic_device
from otstan.potentials.maximum import Maximum
from otstan.potentials.quadratic import LowRank, Quadratic
from otstan.potentials.ridge import Ridge
from otstan.stan import open_model
from otstan.stan.threads import Scheduler
from otstan.targets.torch_target import TorchDensity
from otstan.training.adam import adam_steps, path_gradient, score_gradient
from tests.fake_cuda import FakeCuda, WrongDevice

DIM = 3
FAKE_DEVICE = "cuda" if torch.cuda.is_available() else "meta"
no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::otstan.OtstanWarning")]


def potential(kind, device):
    def ones(*shape):
        return torch.ones(shape, dtype=torch.float64, device=device)

    def ridge(base, units):
        return Ridge(base, ones(units, DIM), ones(units), ones(units), ("tanh", "squareplus"))

    dense = Quadratic.standard(ones(DIM))
    low_rank = LowRank(ones(DIM), ones(DIM), ones(1), ones(DIM, 1) / DIM**0.5)
    return {
        "Quadratic": dense,
        "LowRank": low_rank,
        "Ridge": ridge(dense, 4),
        "Ridge on LowRank": ridge(low_rank, 2),
        "Maximum": Maximum((dense, ridge(dense, 4)), ones(2), ones(2), ones(2)),
    }[kind]


def training_step(transport, estimator):
    widths = torch.ones(DIM, dtype=torch.float64, device=transport.device)
    density = TorchDensity(otstan.Target(lambda x: -(x / widths).square().sum(1), DIM))

    def gradient(current):
        x = torch.ones(8, DIM, dtype=torch.float64, device=current.device)
        return estimator(current, density, x)

    return next(adam_steps(transport, gradient, [0.1] * len(transport.parameters()), 1))


def map_of(kind, device):
    center = torch.ones(DIM, dtype=torch.float64, device=device)
    return TransportMap(center, center, potential(kind, device))


@pytest.mark.parametrize(
    "kind, estimator",
    [(kind, path_gradient) for kind in ("Quadratic", "LowRank", "Ridge", "Ridge on LowRank")]
    + [("Maximum", score_gradient)],
)
def test_a_training_step_keeps_torchs_fake_tensors_on_the_device(kind, estimator):
    with FakeTensorMode():
        stepped = training_step(map_of(kind, FAKE_DEVICE), estimator)
    assert {tensor.device.type for tensor in stepped.parameters()} == {FAKE_DEVICE}


def test_torchs_fake_tensors_catch_a_tensor_left_behind():
    with FakeTensorMode(), pytest.raises(RuntimeError, match="[Dd]evice"):
        transport = map_of("LowRank", FAKE_DEVICE)
        stray = transport.potential.replace(basis=torch.ones(DIM, 1, dtype=torch.float64))
        training_step(transport.replace(potential=stray), path_gradient)


@pytest.fixture
def fake_cuda(monkeypatch):
    stream = SimpleNamespace(synchronize=lambda: None)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device=None: stream)
    with FakeCuda() as mode:
        yield mode


@pytest.fixture(params=["fake", pytest.param("real", marks=no_gpu)])
def cuda(request):
    if request.param == "fake":
        request.getfixturevalue("fake_cuda")
    return "cuda"


def fit_on(device, model, data=None, **options):
    fit = otstan.fit(model, data, seed=1, draws=1000, progress=False, device=device, **options)
    draws = fit.map.forward(fit.map.reference(4, torch.Generator().manual_seed(1)))
    assert draws.is_cuda and all(tensor.is_cuda for tensor in fit.map.parameters())
    assert fit.diagnose().verdict != "unreliable"
    return fit


def assert_mean(fit, name, truth):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - truth) < 4 * row["mcse"]


def test_a_skewed_torch_target_is_fitted_on_the_device(cuda):
    shape = torch.tensor([3.0], dtype=torch.float64, device=cuda)
    log_gamma = otstan.Target(lambda x: (shape * x - x.exp()).sum(1), 1)
    fit = fit_on(cuda, log_gamma, family="convex")
    assert isinstance(fit.map.potential, Ridge)
    assert_mean(fit, "x[1]", float(shape.digamma()))


def test_a_large_torch_target_is_fitted_on_the_device(cuda):
    means = torch.linspace(1, 2, 300, dtype=torch.float64, device=cuda)
    fit = fit_on(cuda, otstan.Target(lambda x: -(x - means).square().sum(1) / 2, len(means)))
    assert isinstance(fit.map.potential, LowRank)
    assert_mean(fit, "x[300]", 2)


def test_a_conditional_map_is_fitted_on_the_device(cuda, tmp_path):
    program = tmp_path / "groups.stan"
    program.write_text(
        """parameters { real b; array[8] real<lower=0> rate; }
        model { b ~ normal(1, 0.5); rate ~ gamma(2, exp(b)); }"""
    )
    fit = fit_on(cuda, program)
    assert fit.map.local.curved and fit.map.inverse(fit.map.local.anchors[:, [0] * 9]).is_cuda
    assert_mean(fit, "b", 1)


def test_a_stan_program_with_two_modes_is_fitted_on_the_device(cuda, stan_models):
    data = {"D": 1, "K": 2, "weights": [0.7, 0.3], "means": [[-4], [4]], "covariances": [[[1]]] * 2}
    fit = fit_on(cuda, stan_models / "gaussian_mixture_density.stan", data)
    assert isinstance(fit.map.potential, Maximum)
    assert_mean(fit, "x[1]", -1.6)


def test_the_mixed_map_is_trained_on_the_device(cuda, tmp_path):
    program = tmp_path / "levels.stan"
    program.write_text(
        "data { int k; } parameters { real x; } model { target += normal_lpdf(x | k, 1); }"
    )
    # A short embedding couples the levels, which makes their map train jointly.
    fit = fit_on(cuda, program, discrete={"k": otstan.Nominal([1, 2], scale=5.0)}, family="affine")
    assert type(fit.map).__name__ == "MixedMap"
    assert_mean(fit, "x", 1.5)


def test_the_mean_field_map_is_trained_on_the_device(cuda, tmp_path):
    program = tmp_path / "labels.stan"
    program.write_text(
        """parameters { real x; array[3] vector[2] z; }
        model {
          x ~ normal(1, 1);
          for (i in 1:3) {
            target += z[i, 1] * log_inv_logit(x) + z[i, 2] * log1m_inv_logit(x);
          }
        }"""
    )
    fit = fit_on(cuda, program, labels="z")
    assert type(fit.map).__name__ == "MeanFieldMap"
    assert_mean(fit, "x", 1)


def test_a_stan_batch_crosses_once_each_way_through_pinned_memory(fake_cuda, stan_models):
    density = open_model(stan_models / "eight_schools.stan", {"J": 1, "y": [1], "sigma": [1]})
    points = torch.ones(5, density.dim, dtype=torch.float64, device="cuda")
    values, gradients = density.with_gradient(points)
    assert fake_cuda.crossings == [("down", True), ("up", True)]
    assert values.is_cuda and gradients.is_cuda
    np.testing.assert_array_equal(gradients.cpu(), density.with_gradient(points.cpu())[1])


@pytest.mark.parametrize(("task", "work"), [("pool", "linalg_cholesky_ex"), ("step", "grad")])
def test_device_work_is_queued_while_stan_runs(fake_cuda, stan_models, monkeypatch, task, work):
    density = open_model(stan_models / "eight_schools.stan", {"J": 1, "y": [1], "sigma": [1]})
    transport, generator = map_of("Ridge", "cuda"), torch.Generator().manual_seed(1)
    calls, run = fake_cuda.calls, Scheduler.run
    monkeypatch.setattr(Scheduler, "run", lambda *args: calls.append("stan") or run(*args))
    if task == "pool":
        weigh(density, Defensive(transport), CHUNK_POINTS + 1, generator)
    else:
        for parameter in transport.parameters():
            parameter.requires_grad_()
        path_gradient(transport, density, transport.reference(8, generator))
    before = calls[: calls.index("stan")]
    since_points_left = before[len(before) - before[::-1].index("down") :]
    queued = since_points_left[since_points_left.index(work) :]
    # Each of these would make the host wait for the device.
    assert not {"item", "tolist", "nonzero", "__bool__", "__float__", "new_tensor", "up"} & {
        *queued
    }


def test_fake_cuda_catches_a_fault_planted_in_the_map(fake_cuda, monkeypatch):
    def forgetful(like, size=None):
        return torch.eye(size or like.shape[-1], dtype=like.dtype)

    monkeypatch.setattr("otstan.potentials.quadratic.identity", forgetful)
    with pytest.raises(WrongDevice):
        fit_on("cuda", otstan.Target(lambda x: -x.square().sum(1), 2))


@pytest.mark.parametrize("device", ["cuda:99", "no such device"])
def test_a_missing_device_gives_a_clear_error(device):
    with pytest.raises(otstan.OtstanError, match=f"{device}.* is not available.*device='cpu'"):
        otstan.fit(otstan.Target(lambda x: -x.square().sum(1), 1), device=device)


def test_a_seed_repeats_on_the_device(cuda, stan_models):
    data = {"J": 4, "y": [9.0, -2.0, 4.0, 1.0], "sigma": [4.0, 5.0, 3.0, 4.0]}
    first, second = (fit_on(cuda, stan_models / "eight_schools.stan", data) for _ in range(2))
    np.testing.assert_array_equal(first.draws(), second.draws())


@pytest.fixture
def gpu(cuda, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def test_auto_takes_the_gpu_only_for_large_work(gpu):
    assert automatic_device(10, 4000).type == "cpu"
    assert automatic_device(10_000, 4000).type == automatic_device(100, 10**6).type == "cuda"


@pytest.mark.parametrize("held", ["cpu", "cuda"])
@pytest.mark.parametrize("draws", [10, 10**9])
def test_auto_follows_the_tensors_that_a_target_holds(gpu, held, draws):
    means = torch.ones(DIM, dtype=torch.float64, device=held)

    def log_density(x):
        if x.device.type != means.device.type:
            raise RuntimeError("Expected all tensors to be on the same device")
        return torch.distributions.Pareto(means, 2 * means).log_prob(x).sum(1)

    assert automatic_device(DIM, draws, otstan.Target(log_density, DIM)).type == held


def test_the_inverse_works_in_blocks_on_the_device(cuda, monkeypatch):
    monkeypatch.setattr("otstan.maps.continuous.HESSIAN_BLOCK_ELEMENTS", 2**6)
    transport, sizes, invert = map_of("Ridge", cuda), [], Ridge.invert
    monkeypatch.setattr(Ridge, "invert", lambda self, z: sizes.append(len(z)) or invert(self, z))
    x = transport.reference(2000, torch.Generator().manual_seed(1))
    assert (transport.inverse(transport.forward(x)) - x).abs().max() < 1e-8
    assert sum(sizes) == len(x) > max(sizes)
