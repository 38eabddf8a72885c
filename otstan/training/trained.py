"""What training hands on: a sampler, and any fresh points that have been drawn with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from otstan.checks.audit import Audit
from otstan.correction.weights import Pool, weigh
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.sampling.sampler import CHECK_POINTS, Sampler

FIRST_POINTS = 768


@dataclass(frozen=True)
class Trained:
    sampler: Sampler
    pool: Pool | None = None
    """Fresh points from the sampler's proposal, if training left any."""

    @classmethod
    def of(
        cls,
        proposal: Defensive,
        gaussian: TransportMap,
        pool: Pool | None = None,
        bias: Audit | None = None,
    ) -> Trained:
        """For a posterior with one mode."""
        return cls(Sampler(proposal.map, proposal, Mixture.of(gaussian), audit=bias), pool)


def checked(
    job: Job, proposal: Defensive, family: str, enough: Callable[[Pool], bool] | None = None
) -> Pool:
    """Fresh points that judge a map, which the fit's history records under `family`.

    The first few are all, if they are `enough`.
    """
    with job.stage("check"):
        first = FIRST_POINTS if enough else CHECK_POINTS
        pool = weigh(job.density, proposal, first, job.generator)
        if enough and not enough(pool):
            pool = weigh(job.density, proposal, CHECK_POINTS - first, job.generator, pool)
    job.log(family, pool.divergence)
    return pool
