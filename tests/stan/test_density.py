import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stanli
import torch

from otstan.errors import ArgumentError, DataError, ProgramError
from otstan.stan import bulk, console, open_model

WALL = """parameters { real x; real<lower=0> s; }
model { if (x < 0) reject("x is ", x); x ~ normal(1, s); s ~ exponential(1); }"""
RANDOM = """parameters { real x; } transformed parameters { real twice = 2 * x; }
model { x ~ std_normal(); }
generated quantities { real noise = normal_rng(0, 1); int events = poisson_rng(x + 1); }"""


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr("otstan.stan.threads.THREADED_POINT_SECONDS", 1e-12)
    monkeypatch.setattr("otstan.stan.threads.THREADED_BATCH_SECONDS", 0)


def test_values_and_gradients_with_failures_kept_to_their_rows(load, normal_points):
    density, points = load(WALL), normal_points(40, 2)
    leaf = points.clone().requires_grad_()
    x, s = leaf[:, 0], leaf[:, 1].exp()
    truth = -0.5 * ((x - 1) / s) ** 2 - s
    (slopes,) = torch.autograd.grad(truth.sum(), leaf)
    inside = points[:, 0] >= 0
    values, gradients = density.with_gradient(points)
    torch.testing.assert_close(values, truth.detach().where(inside, -torch.inf))
    torch.testing.assert_close(gradients, slopes * inside[:, None])
    torch.testing.assert_close(density(points.T.contiguous().T), values)
    assert density.evaluations == 80
    assert "x is -" in density.last_failure(points[~inside][0])
    assert density.last_failure(points[inside][0]) == ""


def test_gradcheck(load, normal_points):
    assert torch.autograd.gradcheck(load(WALL), normal_points(4, 2).abs().requires_grad_())


def test_batches_of_no_points_and_of_the_wrong_width(load, normal_points):
    density = load(RANDOM)
    assert density.with_gradient(normal_points(0, 1))[1].shape == (0, 1)
    assert density.outputs(normal_points(0, 1), 1).shape == (0, 4)
    with pytest.raises(ArgumentError, match="shape"):
        density(normal_points(3, 2))


@pytest.mark.parametrize(
    "generated", ["", "vector[3] v = t * [x, 1]'; int k = 0; for (i in 1:3) k += v[i] > w[i];"]
)
def test_bulk_constraining_changes_nothing(load, normal_points, monkeypatch, generated):
    density = load(
        """parameters { simplex[3] w; array[2] matrix<lower=0>[2, 3] m; real x; }
        transformed parameters { real<upper=50> twice = 2 * x; matrix[3, 2] t = m[2]'; }
        model { x ~ std_normal(); }"""
        f"generated quantities {{ {generated} }}"
    )
    points = normal_points(500, density.dim)
    throwing = torch.cat([points, 30 + 0 * points[:1]])
    monkeypatch.setattr(bulk, "SAVED_SECONDS", 0)
    usual = [density.outputs(rows, 1) for rows in (points, throwing)]
    monkeypatch.setattr(bulk, "SAVED_SECONDS", np.inf)
    monkeypatch.setattr(bulk, "CHEAP_ROW_SECONDS", np.inf)
    with ThreadPoolExecutor(1) as pool:
        elsewhere = pool.submit(density._bulk[bool(generated)].constrain, points.numpy()).result()
    np.testing.assert_array_equal(elsewhere, usual[0])
    for rows, expected in zip((points, throwing), usual, strict=True):
        np.testing.assert_array_equal(density.outputs(rows, 1), expected)
    assert np.isnan(usual[1][-1, -1]) and "twice" in density.generated_failure


def test_bulk_constraining_leaves_random_numbers_to_the_seed(load, normal_points, monkeypatch):
    density, points = load(RANDOM), normal_points(500, 1).abs()
    usual = density.outputs(points, 1)
    monkeypatch.setattr(bulk, "SAVED_SECONDS", np.inf)
    monkeypatch.setattr(bulk, "CHEAP_ROW_SECONDS", np.inf)
    np.testing.assert_array_equal(density.outputs(points, 1), usual)


def test_threads_change_nothing(load, normal_points, eager_threads):
    points = normal_points(3000, 1)
    one, three = (load(RANDOM, threads=threads) for threads in (1, 3))
    for ours, theirs in zip(one.with_gradient(points), three.with_gradient(points), strict=True):
        assert torch.equal(ours, theirs)
    np.testing.assert_array_equal(one.outputs(points, 5), three.outputs(points, 5))
    assert one.generated_failure == three.generated_failure
    assert any(thread.name.startswith("otstan") for thread in threading.enumerate())


@pytest.mark.filterwarnings("error")
def test_a_throwing_generated_quantity_costs_only_its_columns(load, normal_points):
    density, points = load(RANDOM), normal_points(2000, 1)
    x = points[:, 0].numpy()
    out = density.outputs(points, 1)
    np.testing.assert_array_equal(out[:, :2], np.c_[x, 2 * x])
    np.testing.assert_array_equal(density.outputs(points, 1, generated=False), out[:, :2])
    np.testing.assert_array_equal(np.isnan(out[:, 2:]), np.c_[x < -1, x < -1])
    assert "poisson_rng" in density.generated_failure
    noise = out[x >= -1, 2]
    assert len(set(noise)) == len(noise)
    assert abs(noise.mean()) < 4 / np.sqrt(len(noise))
    assert not set(noise) & set(density.outputs(points, 2)[:, 2])
    assert density.layout.integers == {"events"}


def test_a_failing_transformed_parameter_keeps_the_parameters(load):
    density = load("parameters { real x; } transformed parameters { real<lower=0> y = x; }")
    out = density.outputs(torch.tensor([[-1.0], [2.0]], dtype=torch.float64), 1)
    np.testing.assert_array_equal(out, [[-1, np.nan], [2, 2]])


def test_empty_variables_keep_their_shapes(load):
    density = load(
        """transformed data { int J = 2 - 2; } parameters { matrix[3, J] a; real b; }
        generated quantities { array[J, 2] int c; }"""
    )
    assert density.layout.empty == (("a", (3, 0)), ("c", (0, 2)))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))]
)
def test_copies_keep_the_seed_and_the_constants(load, normal_points, clone):
    text = """transformed data { real m = normal_rng(0, 1); }
    parameters { real x; } model { x ~ normal(m, 2); }"""
    density, points = load(text, seed=7).with_constants(), normal_points(3, 1)
    values = density(points)
    twin = clone(density)
    assert twin.evaluations == 3
    assert torch.equal(twin(points), values)
    assert not torch.equal(load(text, seed=8).with_constants()(points), values)


def test_with_data(load, normal_points):
    density = load(
        """data { int<lower=1> k; vector[3] y; vector[k > 2 ? 1 : 0] z; } parameters { real x; }
        model { y[k] ~ normal(0, 1); }""",
        {"k": 1, "y": [1, 2, 3]},
    )
    changed = density.with_constants().with_data({"k": 2})
    assert changed(normal_points(1, 1)).item() == pytest.approx(-2 - np.log(2 * np.pi) / 2)
    assert (density.data["k"], changed.data["k"]) == (1, 2)
    with pytest.raises(DataError, match="'k' must be at least 1"):
        density.with_data({"k": 0})
    with pytest.raises(DataError, match="'z'"):
        density.with_data({"k": 3})
    with pytest.raises(ArgumentError, match="'K'"):
        density.with_data({"K": 1})


def test_a_bridgestan_model(normal_points, capfd):
    text = 'parameters { real x; } model { print("at ", x); target += 2 * x; }'
    model = stanli.bridgestan_model(stan_code=text)
    density, points = pickle.loads(pickle.dumps(open_model(model))), normal_points(500, 1)
    assert torch.equal(density(points), 2 * points[:, 0])
    assert len(capfd.readouterr().out.splitlines()) == console.PRINTED_LINES + 1
    assert density.program is None
    assert density.log_constant(points) is None
    assert density.nuts(1, {}) is None
    with pytest.raises(ProgramError, match="path of the Stan file"):
        density.with_data({})
    with pytest.raises(ArgumentError, match="already holds"):
        open_model(model, {"N": 1})


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_points(load, normal_points):
    density, points = load(WALL), normal_points(100, 2)
    for there, here in zip(*map(density.with_gradient, (points.cuda(), points)), strict=True):
        assert there.is_cuda
        assert torch.equal(there.cpu(), here)
