"""An observation's predictive density from the fit's map, adapted to the posterior without it.

The adapted map's points and the fit's own draws are one pool, weighed to both posteriors. The ratio
of their masses is the predictive density. The map reaches where the observation kept the draws from
going, and the draws cover what the map misses, such as a funnel's neck.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from otstan.checks.probe import (
    DOUBTFUL_DIVERGENCE,
    LEAPFROG_STEPS,
    LONG,
    OUT_OF_REACH,
    SHORT,
    STEP_RANGE,
)
from otstan.correction.resample import resample
from otstan.correction.weights import Pool, weigh
from otstan.job import Job
from otstan.maps.mixture import uniform
from otstan.mcmc.hmc import State, transition
from otstan.predictive.omitted import Estimate, Omitted
from otstan.predictive.stretch import Stretched, stretched

# The pool grows by this many points until the error, in nats, is that of a typical refit.
POOL_POINTS, MOST_POOL_POINTS, ERROR_AIM, LARGEST_ERROR = 1024, 8192, 0.03, 0.06
# A missed share of the mass is an error of as many nats, so it may be as large as the other.
LARGEST_MISSED = ERROR_AIM
MASS_ITERATIONS, MASS_TOLERANCE = 500, 1e-5


@dataclass(frozen=True, eq=False)
class _Joined:
    """The fit's draws, and then points of the proposal, weighed as draws of their mixture."""

    rows: Pool
    """With the density that lacks the observation, and the proposal's alone."""
    terms: Tensor
    known: int
    """How many rows are the fit's draws."""
    inflation: float
    """How many of those are worth one independent draw."""

    def log_mixture(self, whole: Tensor, log_proposal: Tensor, log_mass: float) -> Tensor:
        counts = whole.new_tensor([self.known, len(self.rows) - self.known]) / len(self.rows)
        return torch.logaddexp(whole - log_mass + counts[0].log(), log_proposal + counts[1].log())

    def _whole_at(self, log_mass: float) -> Pool:
        values = self.rows.log_density + self.terms
        mixture = self.log_mixture(values, self.rows.log_proposal, log_mass)
        return replace(self.rows, log_density=values, log_proposal=mixture)

    @cached_property
    def whole(self) -> Pool:
        """The mixture depends on the posterior's mass, which is its own estimate's fixed point."""
        ratios = (self.rows.log_weights + self.terms)[self.known :]
        log_mass = float(ratios.logsumexp(0)) - math.log(len(ratios))
        for _ in range(MASS_ITERATIONS):
            pool, before = self._whole_at(log_mass), log_mass
            if not abs((log_mass := pool.log_mass) - before) > MASS_TOLERANCE:
                break
        return pool

    @cached_property
    def without(self) -> Pool:
        return replace(self.whole, log_density=self.rows.log_density)

    @cached_property
    def error(self) -> float:
        """That of the log ratio of the masses, by the delta method through the fixed point."""
        whole, without = self.whole.weights, self.without.weights
        proposed = 1 - self.known * whole
        influence = whole * (without @ proposed) / (whole @ proposed) - without
        known, new = (
            float((part - part.mean()).square().sum())
            for part in influence.tensor_split([self.known])
        )
        error = math.sqrt(self.inflation * known + new)
        return error if self.without.ess and math.isfinite(error) else math.inf

    def within(self, error: float) -> bool:
        return self.error <= error and self.whole.light_tailed and self.without.light_tailed


def adapted(job: Job, omitted: Omitted) -> Estimate | None:
    """The estimate, unless the weights or a probe speak against it."""
    proposal, known = stretched(job, omitted), omitted.known
    terms = known.points.new_tensor(omitted.own_terms[known.rows])
    log_proposal = known.log_map + proposal.log_ratio(known.reference)
    rows = Pool(known.points, known.log_density - terms, log_proposal, known.log_map)
    for size in range(POOL_POINTS, MOST_POOL_POINTS + 1, POOL_POINTS):
        more = weigh(job.density, proposal, POOL_POINTS, job.generator)
        rows, terms = rows + more, torch.cat([terms, omitted.terms(more.points)])
        pool = _Joined(rows, terms, len(known.points), known.inflation)
        hopeless = pool.error > LARGEST_ERROR * math.sqrt(MOST_POOL_POINTS / size)
        if hopeless or pool.within(ERROR_AIM):
            break
    if not pool.within(LARGEST_ERROR) or _missed(job, omitted, proposal, pool) > LARGEST_MISSED:
        return None
    return Estimate(pool.whole.log_mass - pool.without.log_mass, pool.error)


def _missed(job: Job, omitted: Omitted, proposal: Stretched, pool: _Joined) -> float:
    """The share of the mass that exact chains from the pool find beyond its reach.

    A fit's own probe also guards each variance. Only the mass counts here.
    """
    density, generator, sampler = job.density, job.generator, omitted.posterior.sampler
    # As in a fit, a map with visible faults gets the long probe.
    sound = sampler.vouched and sampler.audit and sampler.audit.divergence <= DOUBTFUL_DIVERGENCE
    chains, length = SHORT if sound else LONG
    low, high = (bound / density.dim**0.25 for bound in STEP_RANGE)
    states = [State.at(density, pool.rows.points[resample(pool.without, chains, generator)])]
    for _ in range(length):
        steps = low * (high / low) ** uniform(chains, pool.terms, generator)
        move = transition(density, sampler.metric, states[-1], steps, LEAPFROG_STEPS, generator)
        states.append(move.state)
    kept = states[1 + length // 4 :]
    points, values = torch.cat([s.points for s in kept]), torch.cat([s.values for s in kept])
    whole = values + omitted.terms(points)
    log_weights = values - pool.log_mixture(whole, proposal.log_prob(points), pool.whole.log_mass)
    ceiling = pool.without.log_mass + math.log(OUT_OF_REACH * len(pool.rows))
    return float((~(log_weights < ceiling)).double().mean())
