"""What training hands on: a sampler, and any fresh points that have been drawn with it."""

from __future__ import annotations

from dataclasses import dataclass

from otstan.checks.audit import Audit
from otstan.correction.weights import Pool, weigh
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.sampling.sampler import CHECK_POINTS, Sampler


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


def checked(job: Job, proposal: Defensive, family: str) -> Pool:
    """Fresh points that judge a map, which the fit's history records under `family`."""
    with job.stage("check"):
        pool = weigh(job.density, proposal, CHECK_POINTS, job.generator)
    job.log(family, pool.divergence)
    return pool
