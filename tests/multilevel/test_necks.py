"""The weight of a global's tails, from its marginal alone."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special

from otstan.checks.unvisited import EDGE_SHARE, confirmed
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.multilevel.necks import LARGEST_UNVISITED, unvisited_tails

WEIGHTS, SDS, EDGE, REPEATS = (0.98, 0.02), (1e-4, 1.0), -3.0, 200


def spike_and_slab(points):
    """A mixture in the first global, and a logistic second one."""
    terms = [
        math.log(weight / sd) - (points[:, 0] / sd) ** 2 / 2
        for weight, sd in zip(WEIGHTS, SDS, strict=True)
    ]
    return torch.stack(terms).logsumexp(0) - 2 * (points[:, 1] / 2).cosh().log()


def test_a_spikes_neck_counts_where_the_slabs_gaussian_is_the_higher():
    generator, like = torch.Generator().manual_seed(1), torch.zeros(2, dtype=torch.float64)
    scales = like.new_tensor([[SDS[0], 0.6], [SDS[1], 2]])
    parts = tuple(TransportMap.gaussian(like, scale.diag()) for scale in scales)
    modes = Mixture(parts, like.new_tensor(WEIGHTS).log())
    draws = like.new_tensor([[-50, EDGE], [50, 50]]).repeat(round(1 / EDGE_SHARE), 1)
    shares = [
        float(unvisited_tails(spike_and_slab, modes, draws, generator)[1]) for _ in range(REPEATS)
    ]
    # Each is a ratio of noisy sums, and so biased by about the square of its relative error.
    exact, spread = special.expit(EDGE), np.std(shares)
    assert abs(np.mean(shares) - exact) < 4 * spread / REPEATS**0.5 + spread**2 / exact
    assert spread < exact / 2


@pytest.mark.parametrize("edge", [3.1, 1.5])
def test_noisy_readings_neither_make_a_tail_nor_hide_one(edge):
    generator, like = torch.Generator().manual_seed(1), torch.zeros(1, dtype=torch.float64)

    def marginal(points):
        x = points[:, 0]
        return -(x**2) / 2 + x**2 / 4 * torch.randn(len(x), generator=generator)

    modes = Mixture.of(TransportMap.gaussian(like, (like + 1).diag()))
    draws = like.new_tensor([[-edge], [edge]]).repeat(round(1 / EDGE_SHARE), 1)
    weigh = partial(unvisited_tails, marginal, modes, draws, generator)
    alarms = sum(bool(confirmed(weigh, LARGEST_UNVISITED)) for _ in range(REPEATS))
    assert alarms == REPEATS * (2 * special.ndtr(-edge) > LARGEST_UNVISITED)
