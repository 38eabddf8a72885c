"""Euclidean optimal transport between two samples, through a convex potential.

Maps from N(0, I) onto each sample do not compose to the optimal map between them. This one is
found from Kantorovich's dual instead: the convex u that minimises E u(x) + E u*(y).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap, standard_normal
from otstan.potentials.quadratic import Quadratic, identity
from otstan.potentials.ridge import Ridge
from otstan.training.adam import adam_steps
from otstan.training.units import CURVATURE_SHARE, DEFAULT_ACTIVATIONS

STEPS, BATCH, RATE = 250, 512, 0.05
FEWEST_UNITS, UNITS_PER_DIMENSION, MOST_UNITS = 24, 4, 96
# In more dimensions the units reach too few directions to be worth their cost.
LARGEST_TRAINED_DIMENSION = 96
# Newton's last step squares this error.
INVERSE_TOLERANCE, BLOCK = 1e-2, 2048
# Each pass gives the mapped draws the source's covariance, and then its marginals.
MATCHING_PASSES = 2
# The partners are compared with the source along this many random directions.
SLICES = 16


@dataclass(frozen=True)
class Coupling:
    sources: Tensor
    """The partner of each target draw."""
    cost: float
    """The pairs' mean squared distance."""
    cost_error: float
    bound: float
    """The dual objective, which the squared W2 cannot be below."""
    misfit: float
    """How far the partners' distribution is seen to be from the source's, in W2."""


def bures_frame(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From square roots of two covariances: roots P and Q of the same with QᵀP = diag(s), and s.

    Pz and Qz, for one standard normal z, are the optimal coupling of the two Gaussians.
    """
    left, sizes, right = torch.linalg.svd(target.mT @ source)
    return source @ right.mT, target @ left, sizes


def couple(source: Tensor, target: Tensor, generator: torch.Generator, *, train: bool) -> Coupling:
    """Pair the target's draws with points that have the source's distribution. Sizes are equal."""
    dim = source.shape[1]
    roots = (torch.linalg.cholesky(draws.mT.cov().view(dim, dim)) for draws in (source, target))
    p, q, sizes = bures_frame(*roots)
    # These coordinates keep the inner product of a pair, and so the optimal plan.
    x = torch.linalg.solve(p.mT, source - source.mean(0), left=False)
    y = (target - target.mean(0)) @ p
    partners, inner = y / sizes, float(sizes.sum())
    if train and 1 < dim <= LARGEST_TRAINED_DIMENSION:
        frame = _trained(_first_potential(p, q, sizes, generator), sizes, x, y, generator)
        u = frame.potential
        mapped = torch.cat([u.invert(part, None, INVERSE_TOLERANCE) for part in y.split(BLOCK)])
        dual = float(u.value(x).mean() + ((mapped * y).sum(1) - u.value(mapped)).mean())
        if dual < inner:
            partners, inner = mapped, dual

    ordered = source.sort(0).values
    for _ in range(MATCHING_PASSES):
        partners = partners - partners.mean(0)
        # The triangular factor leaves the directions that matter most to the cost alone.
        factor = torch.linalg.cholesky(partners.mT.cov().view(dim, dim))
        rough = torch.linalg.solve_triangular(factor.mT, partners, upper=True, left=False) @ p.mT
        sources = torch.empty_like(ordered).scatter_(0, rough.argsort(0), ordered)
        partners = torch.linalg.solve(p.mT, sources - source.mean(0), left=False)
    costs = (sources - target).square().sum(1)
    apart = (source.mean(0) - target.mean(0)).square().sum()
    spread = float(apart + source.var(0, correction=0).sum() + target.var(0, correction=0).sum())
    cost = float(costs.mean())
    # On a line, sorting is optimal.
    bound = cost if dim == 1 else spread - 2 * inner
    error = float(costs.std()) / len(costs) ** 0.5
    return Coupling(sources, cost, error, bound, _misfit(sources, source, generator))


def _misfit(first: Tensor, second: Tensor, generator: torch.Generator) -> float:
    """The largest W2 between projections or distances from the mean: a lower bound on W2."""
    directions = standard_normal(SLICES, first.shape[1], generator)
    directions = (directions / directions.norm(dim=1, keepdim=True)).mT
    one, other = (
        np.sort(torch.cat([x @ directions, x.norm(dim=1, keepdim=True)], dim=1).numpy(), axis=0)
        for x in (first - second.mean(0), second - second.mean(0))
    )
    return float(np.sqrt(((one - other) ** 2).mean(0)).max())


def _first_potential(p: Tensor, q: Tensor, sizes: Tensor, generator: torch.Generator) -> Ridge:
    """Nearly the Gaussian solution, with units along each parameter, where skew usually lies."""
    dim = len(sizes)
    count = min(MOST_UNITS, max(FEWEST_UNITS, UNITS_PER_DIMENSION * dim))
    axes = torch.cat([p, q, -p, -q])
    random = standard_normal(count, dim, generator) * sizes.sqrt()
    half = torch.cat([axes, random])[: count // 2]
    directions = torch.cat([half, -half])
    directions = directions / directions.norm(dim=1, keepdim=True)
    gains = (directions.square() @ (1 / sizes)).rsqrt()
    curvature = gains[:, None] * directions
    share = CURVATURE_SHARE / torch.linalg.matrix_norm(curvature / sizes.sqrt(), 2) ** 2
    # F″ averages about a half over the bulk, for both activations.
    factor = torch.linalg.cholesky(sizes.diag() - share / 2 * curvature.mT @ curvature)
    offsets = standard_normal(count, 1, generator)[:, 0]
    zeros = torch.zeros_like(sizes)
    ridge = Ridge(
        Quadratic(zeros, factor), directions, offsets, gains * share.sqrt(), DEFAULT_ACTIVATIONS
    )
    shift = -ridge.gradient(standard_normal(BATCH, dim, generator)).mean(0)
    return ridge.replace(base=Quadratic(shift, factor))


def _trained(
    potential: Ridge, sizes: Tensor, x: Tensor, y: Tensor, generator: torch.Generator
) -> TransportMap:
    def gradient(current: TransportMap) -> Sequence[Tensor]:
        u = current.potential
        images = y[torch.randint(len(y), (BATCH,), generator=generator)]
        mapped = u.detach().invert(images, None, INVERSE_TOLERANCE)
        # By the envelope theorem, u* changes as -u does at the inverse.
        gain = (
            u.value(mapped).mean()
            - u.value(x[torch.randint(len(x), (BATCH,), generator=generator)]).mean()
        )
        return torch.autograd.grad(gain, current.parameters())

    # A unit may turn towards a narrow direction only as fast as that direction can bear.
    spread, gains = RATE / len(sizes) ** 0.5, potential.gains
    turning = spread * (sizes.sqrt() / gains[:, None]).clamp(max=1)
    rates = [RATE * sizes / 2, spread * sizes.sqrt()[:, None] / 2, turning, RATE, RATE * gains]
    frame = TransportMap(torch.zeros_like(sizes), identity(sizes).diagonal(), potential)
    *_, last = adam_steps(frame, gradient, rates, STEPS)
    return last
