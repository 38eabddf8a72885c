"""A density for draws that have none, and its modes: a Gaussian mixture fitted by EM."""

from __future__ import annotations

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.potentials.quadratic import identity

EM_STEPS = 30
# Each covariance gains this share of the draws' own, which keeps it positive definite.
RIDGE = 1e-6
# Two parts belong to different modes if the density between them falls by this many nats:
# equal normals do so from 4.7 sd apart.
VALLEY_NATS, CHORD_POINTS = 2.0, 17
# A lighter cluster is as likely to be a heavy tail's outliers as a mode.
SMALLEST_MODE = 0.02


def gaussians(draws: Tensor, shares: Tensor) -> Mixture:
    """The mixture with the moments of draws that are divided by (n, parts) shares."""
    floor = RIDGE * draws.var(0) * identity(draws)
    parts = []
    for share in (shares / shares.sum(0)).mT:
        center = share @ draws
        centered = draws - center
        covariance = (centered * share[:, None]).mT @ centered + floor
        parts.append(TransportMap.gaussian(center, torch.linalg.cholesky(covariance)))
    return Mixture(tuple(parts), shares.sum(0).log().log_softmax(0))


def fit_mixture(draws: Tensor, count: int, generator: torch.Generator) -> Mixture:
    """At most `count` parts, from k-means++ seeds."""
    scaled = draws / draws.std(0)
    chances, distances = torch.ones(len(draws)), draws.new_empty(len(draws), 0)
    for _ in range(count):
        seed = scaled[torch.multinomial(chances, 1, generator=generator)]
        distances = torch.cat([distances, (scaled - seed).square().sum(1, keepdim=True)], dim=1)
        chances = distances.amin(1)
    shares = torch.nn.functional.one_hot(distances.argmin(1), count).to(draws)
    for _ in range(EM_STEPS):
        sizes = shares.sum(0)
        mixture = gaussians(draws, shares[:, (sizes > 2 * draws.shape[1]) | (sizes == sizes.max())])
        shares = mixture.log_shares(draws).exp()
    return mixture


def mode_labels(mixture: Mixture, draws: Tensor) -> Tensor:
    """Each draw's mode, from 0. Parts that no valley separates form one mode."""
    centers = torch.stack([part.center for part in mixture.parts])
    steps = torch.linspace(0, 1, CHORD_POINTS, dtype=draws.dtype)[:, None, None, None]
    chords = centers[:, None] + steps * (centers - centers[:, None])
    heights = mixture.log_prob(chords.flatten(0, 2)).view(chords.shape[:3])
    joined = heights.amin(0) > heights[0].minimum(heights[-1]) - VALLEY_NATS
    groups = torch.from_numpy(connected_components(joined.numpy(), directed=False)[1]).long()
    members = torch.nn.functional.one_hot(groups).bool().mT
    members = members[members.to(draws) @ mixture.log_weights.exp() >= SMALLEST_MODE]
    joint = mixture.log_joint(draws)
    return torch.stack([joint[:, parts].logsumexp(1) for parts in members]).argmax(0)
