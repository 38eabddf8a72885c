"""The paper's elbow curve: the objective against the number of components."""

from __future__ import annotations

import math

from otstan.errors import ArgumentError
from otstan.job import Job
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.proposal import Atlas, Defensive
from otstan.potentials.ridge import Ridge
from otstan.training.cover import cover
from otstan.trust.sampler import Sampler
from otstan.trust.weights import weigh

POINTS = 8192


def elbow_curve(job: Job, sampler: Sampler, most: int) -> list[float]:
    """E_q[log p - log q] on fresh points, for maps of 1 to `most` components."""
    if not job.density.dim or sampler.metric.parts[0].scale.ndim == 1:
        raise ArgumentError(f"The elbow curve is for models of 1 to {DENSE_LIMIT} parameters.")
    proposal = sampler.proposal
    own = [chart.map for chart in proposal.charts] if isinstance(proposal, Atlas) else []
    # The fit's map is the first row only if it is like the others: not affine, and not a maximum.
    single = not own and isinstance(sampler.map.potential, Ridge)
    curve = []
    for count in range(1, most + 1):
        fitted = single and count == 1
        transport = sampler.map if fitted else cover(job, sampler.metric, own, count, math.inf)
        curve.append(weigh(job.density, Defensive(transport), POINTS, job.generator).elbo)
    return curve
