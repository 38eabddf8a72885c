"""The nested samplers' problems: their published evidence, and their two forms of one density."""

import numpy as np
import pytest
import torch
from scipy import special

from benchmarks.rugged import PROBLEMS, loggamma, shells
from otstan.stan import open_model

PUBLISHED = {"eggbox": 235.856, "loggamma": 0.0, "shells": -14.59, "aliases": -29.365}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_program_is_the_peers_likelihood_and_has_the_known_evidence(name, tmp_path):
    problem = PROBLEMS[name]()
    assert problem.log_evidence == pytest.approx(PUBLISHED[name], abs=0.005)
    free = np.random.default_rng(0).normal(size=(20, len(problem.columns)))
    cube, log_prior = special.expit(free), special.log_expit(free) + special.log_expit(-free)
    if name == "aliases":
        cube[:, 1:] = special.ndtr(free[:, 1:])
        log_prior[:, 1:] = -(free[:, 1:] ** 2 + np.log(2 * np.pi)) / 2
    expected = problem.log_likelihood(problem.from_cube(cube)) + log_prior.sum(1)
    density = open_model(problem.write(tmp_path), problem.data)
    assert density(torch.tensor(free)).numpy() == pytest.approx(expected)


def test_exact_draws_meet_the_facts_and_one_mode_does_not():
    rng, count = np.random.default_rng(0), 20_000
    z = rng.normal(size=(count, 10))
    z[:, [0, 2, 3, 4, 5]] = np.log(rng.exponential(size=(count, 5)))
    assert loggamma().worst((z + 20) / 30, count)[0] > 20
    z[:, :2] -= 10 * rng.integers(2, size=(count, 2))
    assert loggamma().worst((z + 20) / 30, count)[0] < 4

    radii = rng.normal(2, 0.1, 50 * count)
    radii = rng.choice(radii, (count, 1), p=radii**9 / (radii**9).sum())
    x = rng.normal(size=(count, 10))
    x *= radii / np.linalg.norm(x, axis=1, keepdims=True)
    x[:, 0] += rng.choice([-3.5, 3.5], count)
    assert shells().worst(x, count)[0] < 4
