"""The fit's map with a stretched reference: a proposal for the posterior less one observation.

In the map's reference the posterior is nearly N(0, I), and without the observation it is that
divided by the observation's likelihood. So it changes only along the few directions in which the
likelihood does, however many parameters there are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.job import Job
from otstan.maps.mixture import categorical
from otstan.maps.proposal import Proposal, Proposed
from otstan.predictive.omitted import Omitted

# The directions are those of this many gradients, down to this share of the strongest.
GRADIENTS, FAINTEST_DIRECTION, MOST_DIRECTIONS = 32, 0.02, 8
# Each round fits a normal to weights that are flattened until they keep this many effective
# points. Rounds end once the weights themselves keep the second number.
ROUND_POINTS, FITTED_POINTS, SETTLED_POINTS, MOST_ROUNDS = 384, 64, 128, 6
FLATTENING = 0.8
# The first share is the map itself, which covers the whole posterior. The others widen the fitted
# normal, since a group without its observations has the tail of its prior.
SHARES = (0.2, 0.5, 0.2, 0.08, 0.02)
WIDTHS = (1.0, 1.0, 1.7, 3.0, 8.0)
# As in `Defensive`, the wider shares also move the radius in all other directions, in sd.
OTHER_STEPS = (0.0, 0.0, 0.4, 0.9, 0.9)


@dataclass(frozen=True, eq=False)
class Stretched(Proposal):
    """A map applied to a reference that is moved and stretched along a few directions."""

    map: Any
    basis: Tensor
    """(d, r), with orthonormal columns."""
    mean: Tensor
    factor: Tensor
    """The Cholesky factor of the covariance along the basis."""

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each share's mean and factor along the basis, and its scale across it."""
        count, rank = len(SHARES), len(self.mean)
        means = self.mean.repeat(count, 1)
        factors = self.mean.new_tensor(WIDTHS)[:, None, None] * self.factor
        means[0], factors[0] = 0, torch.eye(rank).to(means)
        return means, factors, 1 + self.mean.new_tensor(OTHER_STEPS) / self.map.dim**0.5

    def propose(self, count: int, generator: torch.Generator) -> Proposed:
        x = self.map.reference(count, generator)
        kinds = categorical(x.new_tensor(SHARES).log().expand(count, -1), generator)
        means, factors, others = (part[kinds] for part in self._parts())
        along = x @ self.basis
        moved = means + (factors @ along[..., None])[..., 0]
        x = others[:, None] * x + (moved - others[:, None] * along) @ self.basis.mT
        points, log_map = self.map.push(x)
        return Proposed(points, log_map + self.log_ratio(x), log_map, x)

    def log_prob(self, points: Tensor) -> Tensor:
        x = self.map.inverse(points)
        return self.map.push(x)[1] + self.log_ratio(x)

    def log_ratio(self, x: Tensor) -> Tensor:
        """The log of the reference's density over the standard normal's."""
        means, factors, others = self._parts()
        along, squared = x @ self.basis, x.square().sum(1)
        across, rest = squared - along.square().sum(1), self.map.dim - len(self.mean)
        scores = torch.linalg.solve_triangular(factors, (along - means[:, None]).mT, upper=False)
        log_scales = factors.diagonal(dim1=1, dim2=2).log().sum(1) + rest * others.log()
        distances = scores.square().sum(1) + across / others[:, None].square()
        log_shares = x.new_tensor(SHARES).log() - log_scales
        return (log_shares[:, None] + (squared - distances) / 2).logsumexp(0)


def stretched(job: Job, omitted: Omitted) -> Stretched:
    """The proposal, fitted by a few rounds of importance sampling."""
    return _fitted(job, omitted.posterior.map, _directions(job, omitted))


def _directions(job: Job, omitted: Omitted) -> Tensor:
    """The directions of the reference in which the observation's likelihood changes."""
    transport = omitted.posterior.map
    with torch.enable_grad():
        x = transport.reference(GRADIENTS, job.generator).requires_grad_()
        points = transport.forward(x)
        terms = omitted.posterior.density(points) - job.density(points)
        (gradients,) = torch.autograd.grad(terms.sum(), x)
    gradients = gradients.where(terms.isfinite()[:, None], 0.0).nan_to_num(0, 0, 0)
    _, strengths, directions = torch.linalg.svd(gradients, full_matrices=False)
    count = int((strengths >= FAINTEST_DIRECTION * strengths[0]).sum())
    return directions[: min(count, MOST_DIRECTIONS)].mT


def _fitted(job: Job, transport: Any, basis: Tensor) -> Stretched:
    rank = basis.shape[1]
    proposal = Stretched(transport, basis, basis.new_zeros(rank), torch.eye(rank).to(basis))
    for _ in range(MOST_ROUNDS):
        drawn = proposal.propose(ROUND_POINTS, job.generator)
        pool = Pool(drawn.points, job.density(drawn.points), drawn.log_proposal, drawn.log_map)
        if pool.log_weights.isfinite().sum() <= FITTED_POINTS:
            break
        weights, along = _flattened(pool.log_weights), drawn.reference @ basis
        mean = weights @ along
        covariance = (along - mean).mT @ (weights[:, None] * (along - mean))
        proposal = proposal.replace(mean=mean, factor=torch.linalg.cholesky(covariance))
        if pool.ess >= SETTLED_POINTS:
            break
    return proposal


def _flattened(log_weights: Tensor) -> Tensor:
    """The weights at the highest power, up to one, that keeps enough effective points."""
    power = 1.0
    while (weights := (power * log_weights).softmax(0)).square().sum() > 1 / FITTED_POINTS:
        power *= FLATTENING
    return weights
