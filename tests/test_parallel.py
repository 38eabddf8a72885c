"""Many fits need no code of otstan's: any pool gives the draws of a serial run."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import otstan

pytestmark = pytest.mark.slow

SEEDS = (1, 2, 3)


@pytest.fixture(scope="module")
def jobs(stan_models):
    def job(seed):
        rng = np.random.default_rng(seed)
        data = {"N": 200, "K": 2, "X": rng.normal(size=(200, 2)), "y": rng.integers(2, size=200)}
        program = stan_models / "logistic_regression.stan"
        return partial(otstan.fit, program, data, draws=500, seed=seed, progress=False)

    return [job(seed) for seed in SEEDS]


@pytest.fixture(scope="module")
def serial(jobs):
    return [job() for job in jobs]


def assert_same(fits, serial):
    for fit, expected in zip(fits, serial, strict=True):
        np.testing.assert_array_equal(fit.stan_variable("beta"), expected.stan_variable("beta"))
        assert fit.evaluations == expected.evaluations
        # A fit that came back from a worker can still call its model.
        more, same = (f.sample(200, seed=4, progress=False).draws_pd() for f in (fit, expected))
        np.testing.assert_array_equal(more, same)


def test_threads_give_the_serial_draws_and_leave_torchs_thread_count(jobs, serial, torch_threads):
    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(job) for job in jobs]
    assert_same([future.result() for future in futures], serial)
    assert torch.get_num_threads() == torch_threads


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_processes_give_the_serial_draws(jobs, serial):
    with ProcessPoolExecutor(2) as pool:
        futures = [pool.submit(job) for job in jobs]
    assert_same([future.result() for future in futures], serial)


def test_joblib_gives_the_serial_draws(jobs, serial):
    # Its workers are new interpreters, which inherit no loaded model.
    joblib = pytest.importorskip("joblib")
    assert_same(joblib.Parallel(n_jobs=2)(joblib.delayed(job)() for job in jobs), serial)
