"""Trusted draws from a fitted map, by the cheapest method that passes its checks.

1. The map's own draws, if its bias is below their Monte Carlo error.
2. Importance resampling, if the weights are sound and probes find no mass beyond the pool.
3. Exact MCMC, if its diagnostics pass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from otstan.checks.audit import Audit, audit
from otstan.checks.improper import flat_directions
from otstan.checks.probe import (
    DOUBTFUL_DIVERGENCE,
    LARGEST_MISSED_SHARE,
    SHORT_COST,
    abandoned_mass,
    missed_share,
    out_of_reach,
    ridge_share,
    starved_share,
    stray_mass,
    unreached_share,
)
from otstan.checks.unvisited import likeliest_axes, tail_findings, unvisited_axes
from otstan.checks.verdict import COVERED, Finding, objections
from otstan.correction.evidence import bridge
from otstan.correction.resample import grow_pool, resample
from otstan.correction.weights import Pool, weigh
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.continuous import Map, TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive, Proposal
from otstan.mcmc import runner, tuning
from otstan.mcmc.kernel import Kernel
from otstan.sampling.drawer import Drawer
from otstan.sampling.sample import Sample, from_chains, from_pool
from otstan.targets.density import Density

CHECK_POINTS, FEWEST_CHECK_POINTS = 2048, 512
# Without correction, a bias near the limit is worth this many points to settle.
MOST_CHECK_POINTS = 16384
# An sd that is off by this much hints at a tail, and calls for the long probe.
DOUBTFUL_SD = 0.1
# Where correction is allowed, it restores even so light a mode that the one map leaves out.
MENDED_GAP = 1e-3
# Larger requests are resampled in batches, which bounds the pool's memory.
BATCH_DRAWS = 50_000


@dataclass(frozen=True, eq=False)
class Sampler(Drawer):
    """For continuous parameters. Another kind of map overrides the methods that take an attempt."""

    map: Map
    proposal: Proposal
    metric: Mixture
    """A Gaussian for each mode."""
    kernel: Kernel | None = None
    """Present once only MCMC will do."""
    scattered: Tensor | None = None
    """Points of mass that the proposal does not cover. Chains must start there, and mix."""
    peak: TransportMap | None = None
    """The Laplace approximation at the one mode, which shows a later fit how its data moved."""

    @property
    def barred(self) -> bool:
        """Whether the weights have been ruled out."""
        doubts = objections([*self.findings, COVERED], "importance", None)
        return bool(doubts) or self.kernel is not None or self.scattered is not None

    @property
    def vouched(self) -> bool:
        return COVERED in self.findings and not self.barred

    @property
    def refutations(self) -> int:
        return super().refutations + self.barred

    @property
    def geometry(self) -> Mixture:
        """The Gaussians that chains move by."""
        return self.proposal.gates if isinstance(self.proposal, Atlas) else self.metric

    @property
    def own_proposal(self) -> Proposal:
        """One whose weights measure the map's own bias."""
        joined = isinstance(self.proposal, Atlas) and isinstance(self.map, TransportMap)
        return Defensive(self.map) if joined else self.proposal  # type: ignore[arg-type]

    def corrected(self, job: Job) -> tuple[Sampler, Sample]:
        """Only a refutation is remembered, so without one a seed repeats."""
        attempt = Attempt(job, self)
        sample = attempt.cheaply() or attempt.by_mcmc()
        return attempt.sampler if attempt.sampler.refutations > self.refutations else self, sample

    def flat(self, attempt: Attempt) -> list[str]:
        """The parameters along which the posterior is improper."""
        return flat_directions(attempt.job.density, self.metric.parts[0], attempt.pool)

    def beyond(self, attempt: Attempt) -> float:
        """The share of the mass, or of a variance, that probes find out of the pool's reach."""
        job, pool = attempt.job, attempt.weighed()
        known = job.density, self.proposal, pool
        if (share := starved_share(self.metric, pool)) > LARGEST_MISSED_SHARE:
            return share
        for gaussian in (self.metric.parts[0], *attempt.peaks):
            if (stray := stray_mass(*known, gaussian, job.generator)) is not None:
                attempt.scatter(stray)
                return 1.0
        doubtful = self.audit is None or self.audit.worst(margin=0)[1] > DOUBTFUL_SD
        doubtful = doubtful or pool.divergence > DOUBTFUL_DIVERGENCE
        share = ridge_share(*known, self.metric.parts[0], job.generator)
        if share > LARGEST_MISSED_SHARE:
            return share
        return missed_share(*known, self.geometry, job.generator, doubtful=doubtful)

    def first_kernel(self, attempt: Attempt) -> Kernel:
        density, generator = attempt.job.density, attempt.job.generator
        starts = attempt.chain_starts(runner.chain_count(density.dim))
        return tuning.start_chains(density, self.geometry, starts, generator)

    def unvisited(self, attempt: Attempt, draws: Tensor) -> Tensor:
        """The coordinates with a tail that these draws of chains are found to have missed."""
        density = attempt.job.density
        axes = likeliest_axes(density, draws.device)
        return unvisited_axes(density, draws, axes, attempt.job.generator)


@dataclass
class Attempt:
    """The checks and corrections of one map. `sampler` and `pool` grow with what each learns."""

    job: Job
    sampler: Sampler
    pool: Pool | None = None
    exact: Tensor | None = None
    """Draws of an exact sampler, which the pool must cover."""
    peaks: tuple[TransportMap, ...] = ()
    """Modes from the search that the map did not start from, which the pool must cover too."""
    guide: Attempt | None = None
    """Another map, in whose coordinates this one's MCMC moves."""
    marginal: Density | None = None
    """The solver for a conditional map's checks, if training wants to see their points."""

    def find(self, kind: str, names: list[str] | None = None, *numbers: float) -> None:
        self.sampler = self.sampler.found(Finding(kind, (*(names or ()),), numbers))

    def scatter(self, stray: Tensor) -> None:
        """Have chains start at this mass, which the pool lacks, and as many within the pool."""
        pool = self.weighed()
        inside = pool.points[resample(pool, len(stray), self.job.generator)]
        self._learn(scattered=torch.cat([stray, inside]))

    def succeed(self, earlier: Attempt) -> None:
        """A map can look better than the last one only because it leaves out what that one met."""
        if earlier.pool is None or self.sampler.scattered is not None:
            return
        with self.job.stage("check"):
            known = self.job.density, self.sampler.proposal, self.weighed()
            if (stray := abandoned_mass(*known, earlier.pool)) is not None:
                self.scatter(stray)
                self.find("stray")

    def examine(self) -> None:
        """Measure the map's bias on fresh points."""
        job, sampler, own = self.job, self.sampler, self.sampler.own_proposal
        with job.stage("check"):
            shared = own is sampler.proposal
            pool = self.weighed() if shared else self._weigh(own)
            bias = sampler.audit or audit(job.density, pool, job.seed())
            while self._undecided(bias, len(pool)):
                if len(pool) >= MOST_CHECK_POINTS or job.density.allowance < 2 * len(pool):
                    break
                pool = weigh(job.density, own, len(pool), job.generator, pool)
                bias = audit(job.density, pool, job.seed())
            self.pool = pool if shared else self.weighed()
            # The map's own pool cannot show a mode that it leaves out, or a gap between its cells.
            if not shared and bias.passes():
                gaps = unreached_share(job.density, own, pool, self.pool, job.generator)
                # A low spike is within that pool's reach, and moves no mean or sd.
                drawn = replace(self.pool, log_density=own.log_prob(self.pool.points))
                gaps = max(gaps, starved_share(sampler.metric, drawn))
                limit = MENDED_GAP if job.options.correct else LARGEST_MISSED_SHARE
                bias = bias.replace(light_tailed=gaps <= limit)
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

    def secure(self) -> None:
        """Probe a map that could be `good` now, in case the budget runs out during correction."""
        if self.sampler.audit and self.sampler.audit.passes() and not self.sampler.barred:
            self._vouch()

    def cheaply(self) -> Sample | None:
        """The map's own draws or resampled ones; None if neither can be trusted."""
        job, bias = self.job, self.sampler.audit
        if self.sampler.barred:
            return None
        if bias and (bias.suffices_for(job.precision) if job.options.correct else bias.passes()):
            return self.sampler.own(job) if self._vouch() else None
        return self._resampled() if job.options.correct else None

    def by_mcmc(self) -> Sample:
        job, guide, kernel = self.job, self.guide or self, self.sampler.kernel
        with job.stage("correction"):
            first = kernel or guide.sampler.first_kernel(guide)
            chains = runner.Chains(job.density, first, job.generator)
            if kernel:
                # A fresh stretch of warm-up makes these draws independent of the last ones.
                chains.warm_up(tuning.WINDOWS[-1:])
            run = runner.run_chains(chains, job.options.draws)
            if not kernel and run.passes:
                seek = partial(guide.sampler.unvisited, guide)
                self.sampler = self.sampler.found(
                    *tail_findings(job, run.points.flatten(0, 1), seek)
                )
            self._learn(kernel=run.kernel)
            if not kernel and job.density.allowance >= run.points.shape[:2].numel():
                self._learn(log_mass=bridge(job.density, run, job.generator))
            elif not kernel:
                # The weights that gave the estimate in hand have been refused.
                self._learn(log_mass=(self.sampler.log_mass[0], math.inf))
        sample, findings = from_chains(job, run, self.sampler.findings)
        self.sampler = self.sampler.found(*findings)
        return sample

    def chain_starts(self, count: int) -> Tensor:
        starts = self.exact if self.sampler.scattered is None else self.sampler.scattered
        if starts is None:
            # Unweighted starts are dispersed over all modes, which gives R-hat its power.
            pool = self.weighed()
            starts = pool.points[pool.log_weights >= pool.log_weights.median()]
        order = torch.randperm(len(starts), generator=self.job.generator)
        return starts[order.repeat(count)[:count]]

    def _resampled(self) -> Sample | None:
        job, sampler = self.job, self.sampler
        draws, batches = job.options.draws, math.ceil(job.options.draws / BATCH_DRAWS)
        with job.stage("correction"):
            points = self.weighed().points.new_empty(draws, job.density.dim)
        parts, total = [], 0
        for rows in points.tensor_split(batches):
            with job.stage("correction"):
                pool, sound = grow_pool(
                    job.density, sampler.proposal, self.weighed(), len(rows), job.generator
                )
            self.pool = pool
            if not sound:
                self.find("uneven", None, len(pool), pool.ess, pool.pareto_k)
                return None
            if not self._vouch():
                return None
            chosen = resample(pool, len(rows), job.generator)
            torch.index_select(pool.points, 0, chosen, out=rows)
            parts.append((pool.log_density.index_select(0, chosen), chosen + total))
            total += len(pool)
            self._learn(log_mass=(pool.log_mass, pool.log_mass_error))
            self.pool = None
            del pool
        drawn = points, *map(torch.cat, zip(*parts, strict=True))
        return from_pool(job, drawn, total, self.sampler.findings, sampler.audit)

    def _vouch(self) -> bool:
        """Whether the pool covers the posterior. The probes run once, so luck cannot pass it."""
        if not self.sampler.vouched:
            with self.job.stage("check"):
                share = self.sampler.beyond(self)
                if self.exact is not None:
                    known = self.sampler.proposal, self.weighed(), self.exact
                    share = max(share, out_of_reach(*known, self.job.density(self.exact)))
            missed = "missed" if self.sampler.scattered is None else "stray"
            self.find(missed if share > LARGEST_MISSED_SHARE else "covered")
        return self.sampler.vouched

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
