"""The paper's elbow curve: the objective against the number of components."""

from __future__ import annotations

import math

from otstan.correction.weights import weigh
from otstan.errors import ArgumentError
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive
from otstan.potentials.ridge import Ridge
from otstan.sampling.sampler import Sampler
from otstan.search.gaussian import factor_of
from otstan.training.cover import cover

POINTS = 8192


def elbow_curve(job: Job, sampler: Sampler, most: int) -> list[float]:
    """E_q[log p - log q] on fresh points, for maps of 1 to `most` components."""
    if not 0 < job.density.dim <= DENSE_LIMIT:
        raise ArgumentError(f"The elbow curve is for models of 1 to {DENSE_LIMIT} parameters.")
    proposal, metric, fitted = sampler.proposal, sampler.metric, None
    own = [chart.map for chart in proposal.charts] if isinstance(proposal, Atlas) else []
    if not isinstance(sampler.map, TransportMap):
        # The curve is of the convex family, whose maps start from the conditional map's moments.
        draws = sampler.map.forward(sampler.map.reference(POINTS, job.generator))
        metric = Mixture.of(TransportMap.gaussian(draws.mean(0), factor_of(draws.mT.cov())))
    elif not own and isinstance(sampler.map.potential, Ridge):
        # The fit's map is the first row only if it is like the others: not affine, nor a maximum.
        fitted = sampler.map
    curve = []
    for count in range(1, most + 1):
        transport = fitted if fitted and count == 1 else cover(job, metric, own, count, math.inf)
        curve.append(weigh(job.density, Defensive(transport), POINTS, job.generator).elbo)
    return curve
