"""The sampler of a conditional map, which checks the globals and moves in its own coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from otstan.checks.improper import flat_directions
from otstan.checks.probe import LARGEST_MISSED_SHARE, missed_share, starved_share
from otstan.checks.unvisited import confirmed
from otstan.maps.conditional import ConditionalMap, Nested
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive, Proposal
from otstan.mcmc import runner, tuning
from otstan.mcmc.kernel import Kernel
from otstan.multilevel.marginal import Marginal
from otstan.multilevel.necks import LARGEST_UNVISITED, missed_tails, unvisited_tails
from otstan.sampling.sampler import Attempt, Sampler

# In the coordinates of a conditional map this close, chains need little warm-up.
STRAIGHT_DIVERGENCE = 8.0
# With a larger group and bridge, checking the chains' tails would cost as much as they did.
LARGEST_CHECKED = 24


@dataclass(frozen=True, eq=False)
class ConditionalSampler(Sampler):
    map: ConditionalMap
    proposal: Nested

    @property
    def geometry(self) -> Mixture:
        return self.proposal.straightened

    @property
    def own_proposal(self) -> Proposal:
        several = isinstance(self.proposal.shared, Atlas)
        return (
            self.proposal.replace(shared=Defensive(self.map.shared)) if several else self.proposal
        )

    def _marginal(self, attempt: Attempt) -> Marginal:
        job, local = attempt.job, self.proposal.local
        if isinstance(attempt.marginal, Marginal):
            return attempt.marginal
        return Marginal(job.density, local.grouping, local.shapes, job.generator)

    def flat(self, attempt: Attempt) -> list[str]:
        return flat_directions(self._marginal(attempt), self.proposal.metric.parts[0], attempt.pool)

    def beyond(self, attempt: Attempt) -> float:
        job, nested, pool = attempt.job, self.proposal, attempt.weighed()
        share = missed_tails(self._marginal(attempt), nested, pool, job.generator)
        shared = replace(pool, points=pool.points[:, nested.local.grouping.shared])
        share = max(share, starved_share(nested.metric, shared))
        if share > LARGEST_MISSED_SHARE:
            return share
        known = job.density, nested, pool, self.geometry, job.generator
        changes, leading = (nested.local,), nested.local.grouping.shared
        return missed_share(*known, doubtful=self.has("doubted"), changes=changes, leading=leading)

    def first_kernel(self, attempt: Attempt) -> Kernel:
        job, close = attempt.job, attempt.weighed().divergence < STRAIGHT_DIVERGENCE
        count = runner.MANY_CHAINS if close else runner.chain_count(job.density.dim)
        windows = tuning.STRAIGHT_WINDOWS if close else tuning.WINDOWS
        starts, change = attempt.chain_starts(count), self.proposal.local
        return tuning.start_chains(
            job.density, self.geometry, starts, job.generator, change, windows
        )

    def unvisited(self, attempt: Attempt, draws: Tensor) -> Tensor:
        """Also by the globals' marginal, if that is cheap to solve."""
        grouping, found = self.proposal.local.grouping, super().unvisited(attempt, draws)
        if grouping.members.shape[1] + grouping.bridge > LARGEST_CHECKED:
            return found
        known = self._marginal(attempt), self.proposal.metric, draws[:, grouping.shared]
        weigh = partial(unvisited_tails, *known, attempt.job.generator)
        return torch.cat([found, grouping.shared[confirmed(weigh, LARGEST_UNVISITED)]])
