"""Trusted draws from a fitted map, by the cheapest method that passes its checks.

1. The map's own draws, if its bias is below their Monte Carlo error.
2. Importance resampling, if the weights are sound and probes find no mass beyond the pool.
3. Exact MCMC, if its diagnostics pass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.conditional import ConditionalMap, Nested
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive, Proposal
from otstan.records import Record
from otstan.trust import mcmc, sentences, tuning
from otstan.trust.audit import Audit, audit
from otstan.trust.evidence import bridge
from otstan.trust.improper import flat_directions
from otstan.trust.kernel import Kernel
from otstan.trust.marginal import Marginal
from otstan.trust.necks import LARGEST_UNVISITED, missed_tails, unvisited_tails
from otstan.trust.probe import (
    DOUBTFUL_DIVERGENCE,
    LARGEST_MISSED_SHARE,
    SHORT_COST,
    missed_share,
    out_of_reach,
    ridge_share,
    stray_mass,
)
from otstan.trust.resample import grow_pool, resample
from otstan.trust.sample import Sample, chain_outputs, from_chains, from_map, from_pool, judge_tails
from otstan.trust.weights import Pool, weigh

CHECK_POINTS, FEWEST_CHECK_POINTS = 2048, 512
# Without correction, a bias near the limit is worth this many points to settle.
MOST_CHECK_POINTS = 16384
# A map covers a mode if its pool finds at least this share of the mode's known weight.
COVERED_SHARE = 0.6
# An sd that is off by this much hints at a tail, and calls for the long probe.
DOUBTFUL_SD = 0.1
# Larger requests are resampled in batches, which bounds the pool's memory.
BATCH_DRAWS = 50_000
# In the coordinates of a conditional map this close, chains need little warm-up.
STRAIGHT_DIVERGENCE = 8.0
# With a larger group and bridge, checking the chains' tails would cost as much as they did.
LARGEST_CHECKED, CONFIRMATIONS = 24, 5


@dataclass(frozen=True, eq=False)
class Sampler(Record):
    """A map, and everything that has been learnt about how to draw with it."""

    map: TransportMap | ConditionalMap
    proposal: Proposal
    metric: Mixture
    audit: Audit | None = None
    vouched: bool = False
    """Whether probes have confirmed that the audit's pool covers the posterior."""
    kernel: Kernel | None = None
    """Present once only MCMC will do."""
    scattered: Tensor | None = None
    """Peaks that the map does not cover. Only chains that mix among them can be trusted."""
    log_mass: tuple[float, float] = (math.nan, math.inf)
    """The log of the density's integral, and its standard error."""
    faults: tuple[str, ...] = ()
    """Why nothing drawn with this sampler can be trusted."""
    advice: tuple[str, ...] = ()
    peak: TransportMap | None = None
    """The Laplace approximation at the one mode, which shows a later fit how its data moved."""
    refuted: bool = False
    """Whether a probe has found mass beyond the pool. A later, luckier one does not undo that."""
    wild_tails: str = ""
    """Why even MCMC draws that pass their checks cannot be trusted, if so."""

    @property
    def barred(self) -> bool:
        """Whether the map and its weights have both been ruled out."""
        return self.refuted or self.kernel is not None or self.scattered is not None

    @property
    def refutations(self) -> int:
        """How many ways of drawing have failed. No later, luckier run lowers it."""
        return self.barred + bool(self.faults) + bool(self.wild_tails)

    def draw(self, job: Job) -> Sample:
        return self.climb(job)[1]

    def climb(self, job: Job) -> tuple[Sampler, Sample]:
        """More draws, with the promise of the first, and this sampler with any new refutation."""
        attempt = Attempt(job, self)
        if not job.options.correct or self.faults:
            return self, attempt.uncorrected()
        sample = attempt.cheaply() or attempt.by_mcmc()
        return attempt.sampler if attempt.sampler.refutations > self.refutations else self, sample


@dataclass
class Attempt:
    """One climb up the ladder. `sampler` and `pool` grow with what each rung learns."""

    job: Job
    sampler: Sampler
    pool: Pool | None = None
    exact: Tensor | None = None
    """Draws of an exact sampler, which the pool must cover."""
    peaks: tuple[TransportMap, ...] = ()
    """Modes from the search that the map did not start from, which the pool must cover too."""
    setbacks: list[str] = field(default_factory=list)
    stranded: bool = False
    """Whether MCMC's chains stayed far apart, which a better start might cure."""
    guide: Attempt | None = None
    """A conditional map that is not this sampler's own, in whose coordinates its MCMC moves."""
    doubted: bool = False
    """Whether a map much like this one was refuted, so that luck must not pass it."""
    marginal: Marginal | None = None
    """The solver for a conditional map's checks, if training wants to see their points."""

    def examine(self) -> None:
        """Measure the map's bias on fresh points."""
        job, sampler = self.job, self.sampler
        with job.stage("check"):
            own = sampler.proposal
            if isinstance(own, Atlas) and isinstance(sampler.map, TransportMap):
                own = Defensive(sampler.map)
            elif isinstance(own, Nested) and isinstance(sampler.map, ConditionalMap):
                if isinstance(own.shared, Atlas):
                    own = own.replace(shared=Defensive(sampler.map.shared))
            shared = own is sampler.proposal
            pool = self.weighed() if shared else self._weigh(own)
            bias = sampler.audit or audit(job.density, pool, job.seed())
            while self._undecided(bias, len(pool)):
                if len(pool) >= MOST_CHECK_POINTS or job.density.allowance < 2 * len(pool):
                    break
                pool += weigh(job.density, own, len(pool), job.generator)
                bias = audit(job.density, pool, job.seed())
            self.pool = pool if shared else self.weighed()
        if not shared:
            # The map's own pool cannot show the bias of leaving a mode out, so count each one.
            found = pool.weights @ sampler.metric.log_shares(pool.points).exp()
            if (found < COVERED_SHARE * sampler.metric.log_weights.exp()).any():
                bias = bias.replace(light_tailed=False)
        self._learn(audit=bias, log_mass=(self.pool.log_mass, self.pool.log_mass_error))

    def _undecided(self, bias: Audit, points: int) -> bool:
        """Whether more points could show that the map's own draws will do."""
        options = self.job.options
        if not options.correct:
            return not bias.passes() and bias.passes(margin=-1)
        # Correction would need more points than this anyway, and uses these too.
        draws = self.job.precision
        wanted = 2 * points <= options.draws
        return wanted and not bias.suffices_for(draws) and bias.suffices_for(draws, margin=0)

    def condemn(self, fault: str, *advice: str) -> None:
        """Record why nothing drawn with this sampler can be trusted."""
        self._learn(faults=(fault,), advice=advice)

    def improper(self) -> bool:
        """Whether the posterior has no integral, which condemns the sampler."""
        density, proposal, metric = self.job.density, self.sampler.proposal, self.sampler.metric
        if isinstance(proposal, Nested):
            density, metric = self._marginal(proposal), proposal.metric
        if flat := flat_directions(density, metric.parts[0], self.pool):
            self.condemn(sentences.about_flatness(flat), sentences.CHECK_PRIORS)
        return bool(flat)

    def secure(self) -> None:
        """Probe a map that could be `good` now, in case the budget runs out during correction."""
        if self.sampler.audit is not None and self.sampler.audit.passes():
            self._vouch()

    def cheaply(self) -> Sample | None:
        """The first two rungs; None if neither can be trusted."""
        job, sampler = self.job, self.sampler
        draws, bias = job.precision, sampler.audit
        if self.setbacks or sampler.barred:
            return None
        if bias is not None and (
            bias.suffices_for(draws) if job.options.correct else bias.passes()
        ):
            return self.uncorrected() if sampler.vouched or self._vouch() else None
        return self._resampled() if job.options.correct else None

    def uncorrected(self) -> Sample:
        """The map's own draws, with whichever verdict they have earned."""
        job, sampler = self.job, self.sampler
        points = sampler.map.forward(sampler.map.reference(job.options.draws, job.generator))
        doubts = [*sampler.faults, *self.setbacks]
        return from_map(job, points, sampler.audit, doubts, [*sampler.advice], sampler.vouched)

    def last_resort(self) -> Sample:
        return self.by_mcmc() if self.job.options.correct else self.uncorrected()

    def by_mcmc(self) -> Sample:
        job, sampler = self.job, self.sampler
        draws = job.options.draws
        with job.stage("correction"):
            kernel = sampler.kernel or self._first_kernel()
            if sampler.kernel is not None:
                # A fresh stretch of warm-up makes these draws independent of the last ones.
                kernel = tuning.tune(job.density, kernel, tuning.WINDOWS[-1:], job.generator)
            run = mcmc.run_chains(job.density, kernel, draws, job.generator)
            self._learn(kernel=run.kernel, vouched=False)
            if sampler.kernel is None and job.density.allowance >= run.values.numel():
                self._learn(log_mass=bridge(job.density, run, job.generator))
        self.stranded = run.stranded
        values = chain_outputs(job, run)
        sample = from_chains(job, run, values, self.setbacks)
        if run.faults:
            self.condemn(sample.diagnosis.reasons[-1], *sample.diagnosis.advice)
        elif sampler.kernel is None and (names := self._unvisited(run)):
            self.condemn(sentences.about_unvisited(names), sentences.COMPARE)
            reasons, advice = list(self.sampler.faults), list(self.sampler.advice)
            report = replace(sample.diagnosis, verdict="unreliable", reasons=reasons, advice=advice)
            sample = replace(sample, diagnosis=report)
        sample, refusal = judge_tails(job, sample, values, len(run.points), sampler.wild_tails)
        self._learn(wild_tails=refusal)
        return sample

    def _unvisited(self, run: mcmc.Run) -> list[str]:
        """The globals with a tail that the chains missed, if their marginal is cheap to solve."""
        guide, density = self.guide or self, self.job.density
        if not isinstance(nested := guide.sampler.proposal, Nested):
            return []
        grouping, points = nested.local.grouping, run.points.flatten(0, 1)
        if grouping.members.shape[1] + grouping.bridge > LARGEST_CHECKED:
            return []
        with self.job.stage("check"):
            draws, marginal = points[:, grouping.shared], guide._marginal(nested)
            weigh_tails = partial(
                unvisited_tails, marginal, nested.metric, draws, self.job.generator
            )
            if (shares := weigh_tails()).max() > LARGEST_UNVISITED:
                # One lucky point can raise an alarm, so more must confirm it.
                shares = torch.stack([weigh_tails() for _ in range(CONFIRMATIONS)]).median(0).values
        moved = points[0].index_add(0, grouping.shared, (shares > LARGEST_UNVISITED).double())
        ends = density.outputs(torch.stack([points[0], moved]), 0, generated=False)
        names = density.layout.columns[: density.layout.parameter_count]
        return [name for name, a, b in zip(names, *ends, strict=False) if abs(a - b) > 0]

    def _first_kernel(self) -> Kernel:
        job = self.job
        guide = self.guide or self
        sampler = guide.sampler
        close = (
            isinstance(sampler.proposal, Nested)
            and guide.weighed().divergence < STRAIGHT_DIVERGENCE
        )
        count = mcmc.MANY_CHAINS if close else mcmc.chain_count(job.density.dim)
        starts = guide.exact if sampler.scattered is None else sampler.scattered
        if starts is None:
            # Unweighted starts are dispersed over all modes, which gives R-hat its power.
            pool = guide.weighed()
            starts = pool.points[pool.log_weights >= pool.log_weights.median()]
        starts = starts[torch.randperm(len(starts), generator=job.generator).repeat(count)[:count]]
        if isinstance(nested := sampler.proposal, Nested):
            windows = tuning.STRAIGHT_WINDOWS if close else tuning.WINDOWS
            metric, change = nested.straightened, nested.local
            return tuning.start_chains(job.density, metric, starts, job.generator, change, windows)
        metric = sampler.proposal.gates if isinstance(sampler.proposal, Atlas) else sampler.metric
        return tuning.start_chains(job.density, metric, starts, job.generator)

    def _resampled(self) -> Sample | None:
        job, sampler = self.job, self.sampler
        draws, batches = job.options.draws, math.ceil(job.options.draws / BATCH_DRAWS)
        parts, total = [], 0
        for size in (draws // batches + (i < draws % batches) for i in range(batches)):
            with job.stage("correction"):
                pool, sound = grow_pool(
                    job.density, sampler.proposal, self.weighed(), size, job.generator
                )
            self.pool = pool
            if not sound:
                self.setbacks.append(sentences.about_weights(pool))
                return None
            if not self.sampler.vouched and not self._vouch():
                return None
            chosen = resample(pool, size, job.generator)
            parts.append((pool.points[chosen], pool.log_density[chosen], chosen + total))
            total += len(pool)
            self._learn(log_mass=(pool.log_mass, pool.log_mass_error))
            self.pool = None
            del pool
        points, log_density, chosen = (torch.cat(column) for column in zip(*parts, strict=True))
        return from_pool(job, points, log_density, chosen, total, sampler.audit)

    def _marginal(self, nested: Nested) -> Marginal:
        job, local = self.job, nested.local
        return self.marginal or Marginal(job.density, local.grouping, local.shapes, job.generator)

    def _vouch(self) -> bool:
        job, sampler, pool = self.job, self.sampler, self.weighed()
        density, proposal, metric = job.density, sampler.proposal, sampler.metric
        with job.stage("check"):
            if isinstance(proposal, Nested):
                share = missed_tails(self._marginal(proposal), proposal, pool, job.generator)
                metric, doubtful = proposal.straightened, self.doubted
            else:
                for gaussian in (metric.parts[0], *self.peaks):
                    stray = stray_mass(density, proposal, pool, gaussian, job.generator)
                    if stray is not None:
                        known = pool.points[resample(pool, len(stray), job.generator)]
                        self._learn(scattered=torch.cat([stray, known]))
                        self.setbacks.append(sentences.STRAY_MASS)
                        return False
                doubtful = sampler.audit is None or sampler.audit.worst(margin=0)[1] > DOUBTFUL_SD
                doubtful = doubtful or pool.divergence > DOUBTFUL_DIVERGENCE
                share = ridge_share(density, proposal, pool, metric.parts[0], job.generator)
                metric = proposal.gates if isinstance(proposal, Atlas) else metric
            if share <= LARGEST_MISSED_SHARE:
                share = missed_share(
                    density, proposal, metric, pool, job.generator, doubtful=doubtful
                )
            if self.exact is not None:
                values = job.density(self.exact)
                share = max(share, out_of_reach(sampler.proposal, pool, self.exact, values))
        if share > LARGEST_MISSED_SHARE:
            self.setbacks.append(sentences.PROBE_FAILED)
            self._learn(refuted=True)
            return False
        self._learn(vouched=True)
        return True

    def weighed(self) -> Pool:
        """The pool, which is drawn if there is none yet."""
        if self.pool is None:
            self.pool = self._weigh(self.sampler.proposal)
        return self.pool

    def _weigh(self, proposal: Proposal) -> Pool:
        count = int(min(CHECK_POINTS, self.job.density.allowance - SHORT_COST))
        if count < FEWEST_CHECK_POINTS:
            raise BudgetExhausted
        return weigh(self.job.density, proposal, count, self.job.generator)

    def _learn(self, **changes: object) -> None:
        self.sampler = self.sampler.replace(**changes)
