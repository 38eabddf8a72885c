import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from otstan.stan import cmdstan_model, open_model
from otstan.stan.cache import cache_folder

# With errors this large the posterior is the prior, whose moments are known.
DATA = {"J": 3, "y": [1.0, 2.0, 3.0], "sigma": [1e9] * 3}


@pytest.fixture
def density(cmdstan, stan_models):
    return open_model(stan_models / "eight_schools.stan", DATA)


def test_nuts(density, capfd, stan_models):
    before = set(stan_models.iterdir())
    chains = density.nuts(1, {"chains": 2, "iter_warmup": 300}, prefer_cmdstan=True)
    assert chains.sampler == "CmdStan's NUTS"
    assert chains.points.shape == (2, 1000, 5)
    # NUTS gives at least one effective draw in four on these independent normals.
    scaled = chains.points[:, :, :4] / [1, 1, 1, 5]
    assert abs(scaled.mean((0, 1))).max() < 4 / np.sqrt(500)
    assert abs(scaled.std((0, 1)) - 1).max() < 4 / np.sqrt(1000)
    assert density.evaluations == chains.evaluations >= 2 * 2 * 1300
    assert capfd.readouterr() == ("", "")
    assert set(stan_models.iterdir()) == before
    assert cache_folder().resolve() in Path(cmdstan_model(density.program).exe_file).parents


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("chains", [1, 2])
def test_starts_and_metric_reach_cmdstan_exactly(density, normal_points, dense, chains):
    starts, variances = normal_points(chains, 5), torch.tensor([1.0, 1e-26, 1e-26, 1e-26, 1e-26])
    options = {"chains": chains, "iter_warmup": 0, "iter_sampling": 9, "max_treedepth": 1}
    run = density.nuts(
        1,
        options | {"step_size": 0.1},
        starts=starts,
        covariance=variances.diag() if dense else variances,
        prefer_cmdstan=True,
    )
    moved = abs(run.points - starts.numpy()[:, None]).max((0, 1))
    assert moved[0] > 1e-3 and moved[1:].max() < 1e-11
    assert run.evaluations == chains * 9 * 2


def test_pathfinder(density):
    chains = density.pathfinder(1, 200)
    assert chains.sampler == "CmdStan's Pathfinder"
    assert chains.points.shape == (1, 200, 5)
    assert density.evaluations == chains.evaluations > 200


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sample", {"chains": 2, "iter_sampling": 30, "save_warmup": True, "show_progress": False}),
        ("pathfinder", {"draws": 40}),
        ("variational", {"draws": 40, "require_converged": False}),
        ("laplace_sample", {"draws": 40}),
        ("optimize", {"jacobian": True, "save_iterations": True}),
    ],
)
def test_finished_fits(density, method, options):
    fit = getattr(cmdstan_model(density.program), method)(data=DATA, seed=1, **options)
    points = density.read_draws(fit)
    tau = fit.stan_variable("tau", **({"mean": False} if method == "variational" else {}))
    np.testing.assert_allclose(points[:, 4].exp(), np.ravel(tau))


def test_a_cmdstan_model_as_the_model(density, stan_models, tmp_path, normal_points):
    import cmdstanpy

    source = shutil.copy(stan_models / "eight_schools.stan", tmp_path)
    # A newer executable beside the program saves cmdstanpy a compilation.
    shutil.copy(cmdstan_model(density.program).exe_file, tmp_path / "eight_schools")
    points = normal_points(3, 5)
    opened = open_model(cmdstanpy.CmdStanModel(stan_file=source), DATA)
    assert torch.equal(opened(points), density(points))


def test_a_cmdstan_models_include_paths_are_used(density, tmp_path):
    import cmdstanpy

    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "prior.stan").write_text("target += -x ^ 2;")
    source = tmp_path / "model.stan"
    source.write_text("parameters { real x; } model {\n#include prior.stan\n}")
    # Any executable saves a compilation, since otstan reads only the program.
    built = shutil.copy(cmdstan_model(density.program).exe_file, tmp_path / "model")
    options = {"include-paths": [str(tmp_path / "parts")]}
    model = cmdstanpy.CmdStanModel(stan_file=source, exe_file=built, stanc_options=options)
    assert open_model(model)(torch.tensor([[3.0]], dtype=torch.float64)).item() == -9


def test_an_interrupt_ends_the_chains(density):
    cmdstan_model(density.program)
    before = set(threading.enumerate())
    main = threading.main_thread().ident
    threading.Timer(1, signal.pthread_kill, (main, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        density.nuts(1, {"iter_warmup": 10**7, "parallel_chains": 2}, prefer_cmdstan=True)
    # Each of cmdstanpy's threads lives as long as its process, which would run for minutes.
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()
