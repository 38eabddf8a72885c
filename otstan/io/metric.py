"""The inverse metric that lets NUTS start with a short warm-up."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.errors import ArgumentError
from otstan.job import one_thread
from otstan.posterior import Posterior
from otstan.sampling.sampler import Sampler

# This many draws give each variance to 5%. A fit with fewer uses its map's instead.
FEWEST_DRAWS = 1000
# With this many draws for each dimension, a sample covariance has eigenvalues within a factor of
# about two of the truth (Marchenko and Pastur). With fewer, it is shrunk towards its diagonal.
DRAWS_PER_DIMENSION = 10
# Keeps the matrix positive definite after rounding.
LEAST_SHRINKAGE = 1e-12
# Such a matrix takes 200 MB, and more as the JSON that CmdStan reads.
LARGEST_DENSE = 5000


def inv_metric(posterior: Posterior, *, dense: bool = False) -> NDArray[np.float64]:
    """Posterior variances on the unconstrained scale, for cmdstanpy's `inv_metric=`.

    `dense` gives the covariance matrix. With several modes, it is that within a mode.
    """
    sampler, points = posterior.sampler, posterior.sample.points
    if hasattr(posterior.density, "wrapped") or not isinstance(sampler, Sampler):
        raise ArgumentError("NUTS cannot sample discrete parameters, so there is no metric.")
    dim = points.shape[1]
    if dense and dim > LARGEST_DENSE:
        raise ArgumentError(f"A dense metric is limited to {LARGEST_DENSE:,} parameters.")
    with one_thread(), torch.no_grad():
        if len(points) < FEWEST_DRAWS:
            generator = torch.Generator().manual_seed(0)
            points = sampler.map.forward(sampler.map.reference(FEWEST_DRAWS, generator))
        # NUTS moves within a mode, so the distance between modes must not count.
        modes = sampler.metric.log_shares(points).argmax(1)
        groups = [points[modes == mode] for mode in modes.unique()]
        centred = torch.cat([group - group.mean(0) for group in groups])
        freedom = len(centred) - len(groups)
        variances = centred.square().sum(0) / freedom
        if not dense:
            return variances.numpy(force=True)
        covariance = centred.mT @ centred / freedom
    ample = freedom >= DRAWS_PER_DIMENSION * dim
    shrinkage = LEAST_SHRINKAGE if ample else dim / (dim + freedom)
    return torch.lerp((covariance + covariance.mT) / 2, variances.diag(), shrinkage).numpy(
        force=True
    )
