"""Proposal components along heavy tails.

A log scale has an exponential tail, while a convex map's are Gaussian. So each coordinate's
profile is followed outward, and each stretch above the mode's Gaussian gets a component.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from otstan.checks.ridges import profiles
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Blend, Defensive, Proposal
from otstan.potentials.quadratic import identity
from otstan.targets.density import Density
from otstan.training.modes import FEW_MODES, Share

# Profiles are followed to these distances in sd, until they have fallen this far.
DISTANCES, FALLEN_NATS = (2.5, 4.0, 6.0, 9.0, 13.0, 19.0, 28.0, 40.0), 11.0
ITERATIONS, ARRIVED_NATS, HEAVY_NATS = 3, 0.3, 0.5
WIDENING = 1.1
# In up to this many dimensions, curvature is read across each component, over this many sd.
MOST_MEASURED, SPAN, CURVATURE_RANGE = 12, 1.5, (1 / 9, 4.0)
EXPLORING_SHARE = 0.3
# In the end a component's share is this times the root of the mass that the map leaves to it,
# within these bounds on the total.
NEED, SHARE_RANGE = 0.3, (0.03, 0.25)
# Each profile holds a covariance, and each component costs as much as an affine map at every point.
LARGEST_DIMENSION, MOST_COMPONENTS = 64, 32


@dataclass(frozen=True)
class Tails:
    """The first component is the mode's own Gaussian."""

    centers: Tensor
    factors: Tensor
    heights: Tensor
    """The log density at each centre, less the log of its integral."""

    @classmethod
    def of(cls, density: Density, gaussian: TransportMap, follow: bool) -> Tails:
        if not follow:
            center = gaussian.center[None]
            return cls(center, gaussian.scale[None], gaussian.log_prob(center))
        sides = torch.arange(2 * gaussian.dim, device=gaussian.device)
        ways = sides // 2, 1 - 2 * (sides % 2)
        points, values, factors = profiles(
            density, gaussian, *ways, DISTANCES, FALLEN_NATS, ITERATIONS, ARRIVED_NATS
        )
        center = gaussian.center[None]
        peak = gaussian.log_prob(center)
        heights = values - density(center) + peak
        heavy = heights - gaussian.log_prob(points) > HEAVY_NATS
        points, values, heights = points[heavy], values[heavy], heights[heavy]
        factors = _measured(density, gaussian, points, values, factors[heavy])
        rows = zip((center, gaussian.scale[None], peak), (points, factors, heights), strict=True)
        return cls(*map(torch.cat, rows))

    @classmethod
    def at(
        cls, density: Density, gaussian: TransportMap, centers: Tensor, factors: Tensor
    ) -> Tails:
        """With the components of an earlier fit's blend, and their heights read afresh."""
        values = density(centers)
        heights = values - values[0] + gaussian.log_prob(centers[:1])
        return cls(centers, factors / WIDENING, heights)

    def exploring(self, main: Defensive) -> Blend:
        """For training, in which every stretch counts alike."""
        share = EXPLORING_SHARE * min(1, len(self.heights) / 3)
        return self._blend(main, torch.full_like(self.heights, share / len(self.heights)))

    def covering(self, main: Defensive, most: int | None = None) -> Blend:
        """For the draws. With `most`, only so many of the components are kept."""
        volumes = self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        masses = (self.heights + volumes + main.map.dim * math.log(2 * math.pi) / 2).exp()
        left = (self.heights - main.log_prob(self.centers) - 1).sigmoid()
        left[0] = SHARE_RANGE[0] ** 2 / NEED**2
        shares = NEED * (masses * left).nan_to_num(0).sqrt().clamp(min=1e-4)
        others = 1 + shares[1:].argsort(descending=True)
        rows = pad(others, (1, 0))[:most].sort().values
        kept, shares = (
            Tails(self.centers[rows], self.factors[rows], self.heights[rows]),
            shares[rows],
        )
        return kept._blend(main, shares * shares.sum().clamp(*SHARE_RANGE) / shares.sum())

    def _blend(self, main: Defensive, shares: Tensor) -> Blend:
        return Blend(main, self.centers, WIDENING * self.factors, shares)


def with_tails(density: Density, proposal: Proposal, modes: Mixture) -> Proposal:
    """A convex map's proposal with components along each mode's tails; itself if there are none."""

    def blended(share: Density, gaussian: TransportMap, chart: Proposal) -> Proposal:
        assert isinstance(chart, Defensive)
        tails = Tails.of(share, gaussian, follow=True)
        return tails.covering(chart, MOST_COMPONENTS) if len(tails.heights) > 1 else chart

    if density.dim > LARGEST_DIMENSION or len(modes.parts) > FEW_MODES:
        return proposal
    if not isinstance(proposal, Atlas):
        return blended(density, modes.parts[0], proposal)
    shares = (Share(density, modes, index) for index in range(len(modes.parts)))
    charts = tuple(map(blended, shares, modes.parts, proposal.charts))
    return proposal if charts == proposal.charts else proposal.replace(charts=charts)


def _measured(
    density: Density, gaussian: TransportMap, points: Tensor, values: Tensor, factors: Tensor
) -> Tensor:
    """The factors, with each other coordinate's width measured on the spot.

    In a neck, a correlation falls back on its prior, and a mean is known better.
    """
    if not 1 < gaussian.dim <= MOST_MEASURED or not len(points):
        return factors
    axes = ((points - gaussian.center) / gaussian.widths()).abs().argmax(1)
    others = (identity(gaussian.center)[axes] == 0).nonzero().unbind(1)
    widths = torch.linalg.inv(factors).norm(dim=1).reciprocal()
    steps = SPAN * widths.diag_embed()[others]
    sides = density(torch.cat([points[others[0]] + steps, points[others[0]] - steps]))
    curvatures = (2 * values[others[0]] - sides.view(2, -1).sum(0)) / SPAN**2
    ratios = torch.ones_like(points)
    ratios[others] = curvatures.clamp(*CURVATURE_RANGE).rsqrt()
    return ratios[:, :, None] * factors
