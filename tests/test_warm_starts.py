"""Every kind of warm start ends in a right fit."""

import numpy as np
import pytest
from scipy.stats import norm

import otstan
from otstan.stan import Program, cmdstan_model

pytestmark = pytest.mark.slow

DATA = {"J": 3, "y": [9.0, -2.0, 4.0], "sigma": [4.0, 5.0, 3.0]}


@pytest.fixture(scope="module")
def model(stan_models):
    return stan_models / "eight_schools.stan"


@pytest.fixture(scope="module")
def nuts(cmdstan, model, tmp_path_factory):
    return cmdstan_model(Program.read(model)).sample(
        DATA,
        seed=1,
        chains=2,
        iter_warmup=200,
        iter_sampling=200,
        output_dir=tmp_path_factory.mktemp("nuts"),
        show_progress=False,
    )


def assert_right(fit):
    """Against quadrature over mu and log tau, with theta integrated out."""
    mu, log_tau = np.meshgrid(np.linspace(-25, 25, 201), np.linspace(-12, 7, 191))
    tau = np.exp(log_tau)
    weights = norm.pdf(mu, 0, 5) * tau / (25 + tau**2)
    for y, sigma in zip(DATA["y"], DATA["sigma"], strict=True):
        weights *= norm.pdf(y, mu, np.hypot(sigma, tau))
    weights /= weights.sum()
    diagnosis = fit.diagnose()
    assert diagnosis.verdict != "unreliable" and diagnosis.ess > 1000
    for grid, draws in ((mu, fit.mu), (log_tau, np.log(fit.tau))):
        for power in (1, 2):
            mean = (weights * grid**power).sum()
            sd = np.sqrt((weights * (grid**power - mean) ** 2).sum())
            assert abs((draws**power).mean() - mean) < 4 * sd / diagnosis.ess**0.5


@pytest.mark.parametrize(("start", "name"), [("nuts", "NUTS"), ("pathfinder", "Pathfinder")])
def test_cmdstan_is_run_and_named(cmdstan, model, start, name):
    fit = otstan.fit(model, DATA, seed=1, warm_start=start, progress=False)
    assert_right(fit)
    assert f"CmdStan's {name}" in " ".join(fit.diagnose().notes)
    assert fit.evaluations_by_stage["warm start"] > 0


@pytest.mark.parametrize(("start", "name"), [("nuts", "NUTS"), ("pathfinder", "Pathfinder")])
def test_without_cmdstan_the_embedded_engine_is_run_and_named(no_cmdstan, model, start, name):
    fit = otstan.fit(model, DATA, seed=1, warm_start=start, progress=False)
    assert_right(fit)
    assert f"embedded engine's {name}" in " ".join(fit.diagnose().notes)


@pytest.mark.parametrize("source", ["fit", "paths"])
def test_a_finished_run_starts_a_fit(nuts, model, source):
    start = nuts if source == "fit" else getattr(nuts, "runset", nuts).csv_files
    assert_right(otstan.fit(model, DATA, seed=1, warm_start=start, progress=False))


def test_our_own_files_start_a_fit(model, tmp_path):
    earlier = otstan.fit(model, {**DATA, "y": [8.0, -1.0, 4.0]}, seed=1, progress=False)
    earlier.save(tmp_path / "run.otstan")
    earlier.to_csv(tmp_path / "draws.csv")
    for start in (otstan.load(tmp_path / "run.otstan"), tmp_path / "draws.csv"):
        assert_right(otstan.fit(model, DATA, seed=2, warm_start=start, progress=False))
