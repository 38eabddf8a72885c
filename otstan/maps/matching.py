"""Affine maps from points and their gradients, dense or diagonal plus low rank."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap, standard_normal
from otstan.potentials.quadratic import LowRank, identity

# Above this dimension, d × d matrices cost more than they save.
DENSE_LIMIT = 256
# The low-rank part is sought among this many directions.
SEARCHED_RANK = 64
POWER_ITERATIONS = 2
# A direction is kept if its variance differs from the diagonal's by more than this factor. Chance
# alone gives about 1.6 in a thousand dimensions.
NOTABLE_VARIANCE = 2.0
# Added to both covariances, as a share of their mean variance: with few points, directions
# that neither has seen are left as they were.
RIDGE = 1e-8


def triangular(root: Tensor) -> Tensor:
    """The Cholesky factor of root · rootᵀ, by QR, which does not square the condition number."""
    upper = torch.linalg.qr(root.mT, mode="r").R
    return (upper * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None]).mT


def matched(
    frame: TransportMap, points: Tensor, gradients: Tensor, generator: torch.Generator
) -> TransportMap:
    """The Gaussian, centred on the points, that is closest in Fisher divergence.

    Its covariance solves Σ Cov(gradients) Σ = Cov(points), which is exact for a Gaussian
    posterior wherever the points lie (Seyboldt, Carlson and Carpenter's metric for nutpie).
    `frame` is an earlier estimate, and decides between the dense and the low-rank form.
    """
    center = points.mean(0)
    x, g = points - center, gradients - gradients.mean(0)
    if frame.scale.ndim == 2:
        x, g = frame.whiten(x + frame.center), frame.whiten_gradient(g)
        variances, vectors = _geometric_mean(x, g)
        return TransportMap.gaussian(center, triangular(frame.scale @ vectors * variances.sqrt()))

    scale = (x.norm(dim=0) / g.norm(dim=0)).sqrt()
    scale = scale.where(scale.isfinite() & (scale > 0), frame.scale)
    x, g = x / scale, g * scale
    # x + g vanishes wherever the diagonal is right, so sampling noise hardly hides the rest.
    span = _leading(x + g, generator)
    variances, vectors = _geometric_mean(x @ span, g @ span)
    notable = variances.maximum(1 / variances) > NOTABLE_VARIANCE
    zeros = torch.zeros_like(center)
    basis = span @ vectors[:, notable]
    return TransportMap(center, scale, LowRank(zeros, zeros, variances[notable].log() / 2, basis))


def _leading(rows: Tensor, generator: torch.Generator) -> Tensor:
    """An orthonormal basis near the leading principal directions, by subspace iteration."""
    basis = standard_normal(rows.shape[1], SEARCHED_RANK, generator).to(rows.device)
    for _ in range(POWER_ITERATIONS):
        basis = torch.linalg.qr(rows.mT @ (rows @ basis)).Q
    return basis


def _geometric_mean(x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors of the solution of Σ (gᵀg) Σ = xᵀx."""
    tiny = torch.finfo(x.dtype).tiny ** 0.25
    first, second = (rows.mT @ rows for rows in (x, g))
    first, second = (
        c + (RIDGE * c.diagonal().mean() + tiny) * identity(x) for c in (first, second)
    )
    root = torch.linalg.cholesky(first)
    values, vectors = torch.linalg.eigh(root.mT @ second @ root)
    half = root @ vectors * values.clamp(min=torch.finfo(x.dtype).eps * values[-1]) ** -0.25
    vectors, sizes, _ = torch.linalg.svd(half)
    return sizes.square(), vectors
