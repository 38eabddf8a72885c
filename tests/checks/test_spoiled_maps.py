"""Maps that are wrong on purpose must never be called good, nor corrected wrongly."""

import numpy as np
import pytest
import torch

import otstan
from otstan.checks.probe import LARGEST_MISSED_SHARE, missed_share
from otstan.climb import Climb
from otstan.correction.weights import weigh
from otstan.job import running
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.options import Options
from otstan.potentials.quadratic import Quadratic
from otstan.potentials.ridge import Ridge
from otstan.sampling.sampler import Attempt, Sampler
from otstan.targets.torch_target import TorchDensity

pytestmark = pytest.mark.slow


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def gaussian(center, scale):
    return TransportMap.gaussian(tensor(*center), tensor(*scale).diag())


def standard(x):
    return -x.square().sum(1) / 2


def funnel(x):
    return -(x[:, 0] / 1.5).square() / 2 - (x[:, 1] ** 2 * (-x[:, 0]).exp() + x[:, 0]) / 2


def cut_tail():
    """The identity below 1.5 in the first coordinate, and almost flat above."""
    sharp = 20.0
    base = Quadratic(tensor(1.5, 0), tensor(0.01, 1).diag())
    units = Ridge(
        base, tensor([-sharp, 0]), tensor(1.5 * sharp), tensor(1 / sharp), ("squareplus",)
    )
    return gaussian((0, 0), (1, 1)).replace(potential=units)


SPOILED = {
    "too narrow": (standard, gaussian((0, 0), (0.92, 1)), 1.0),
    "far too narrow": (standard, gaussian((0, 0), (0.3, 1)), 1.0),
    "shifted": (standard, gaussian((0.07, 0), (1, 1)), 1.0),
    "one tail cut": (standard, cut_tail(), 1.0),
    "neck missed": (funnel, gaussian((0.5, 0), (1.0, 1.3)), 1.5),
}


def judge(log_density, transport, seed, correct):
    density = TorchDensity(otstan.Target(log_density, dim=2))
    metric = Mixture.of(transport.replace(potential=Quadratic.standard(transport.center)))
    with running(density, Options(seed=seed, correct=correct), progress=False) as job:
        attempt = Attempt(job, Sampler(transport, Defensive(transport), metric))
        attempt.examine()
        return attempt.cheaply() or (attempt.by_mcmc() if correct else attempt.sampler.own(job))


@pytest.mark.parametrize("name", SPOILED)
def test_is_not_called_good(name):
    log_density, transport, _ = SPOILED[name]
    for seed in range(10):
        assert judge(log_density, transport, seed, correct=False).diagnosis.verdict == "unreliable"


def test_the_exact_map_is_called_good():
    assert judge(standard, gaussian((0, 0), (1, 1)), 0, correct=False).diagnosis.verdict == "good"


@pytest.mark.parametrize("name", SPOILED)
def test_is_corrected(name):
    log_density, transport, sd = SPOILED[name]
    sample = judge(log_density, transport, 1, correct=True)
    assert sample.diagnosis.verdict == "corrected"
    first, error = sample.values[:, 0] / sd, sample.diagnosis.ess**-0.5
    assert abs(first.mean()) < 4 * error and abs(first.std() - 1) < 4 * error
    assert len(np.unique(first)) >= 0.95 * len(first) or sample.diagnosis.method == "mcmc"


def test_the_probe_finds_a_tail_that_no_weight_shows():
    density = TorchDensity(otstan.Target(standard, dim=2))
    exact, generator = gaussian((0, 0), (1, 1)), torch.Generator().manual_seed(0)
    shares = []
    for transport in (exact, cut_tail()):
        proposal = Defensive(transport)
        pool = weigh(density, proposal, 2048, generator)
        shares.append(missed_share(density, proposal, pool, Mixture.of(exact), generator))
    assert shares[0] == 0 and shares[1] > LARGEST_MISSED_SHARE


@pytest.mark.parametrize("far_weight", [0.0, 0.3])
def test_a_closer_map_must_cover_what_the_last_one_met(far_weight):
    def log_density(x):
        far = standard((x - tensor(30, 30)) / 0.3) + tensor(far_weight / 0.3**2).log()
        return standard(x).logaddexp(far)

    density = TorchDensity(otstan.Target(log_density, dim=2))
    with running(density, Options(seed=1), progress=False) as job:
        poor, attempt = (
            Attempt(job, Sampler(own, Defensive(own), Mixture.of(own)))
            for own in (gaussian((29, 29), (2, 2)), gaussian((0, 0), (1, 1)))
        )
        poor.examine()
        attempt.examine()
        climb = Climb(job)
        climb.attempt = poor
        climb.adopt(attempt, [])
    assert attempt.sampler.has("stray") == (climb.sample is None) == bool(far_weight)
