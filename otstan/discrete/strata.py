"""Corrected draws for `discrete=`: levels by their masses, and each level's draws on its own."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan import rungs
from otstan.checks.diagnosis import Method
from otstan.checks.report import diagnosed
from otstan.checks.verdict import COVERED, Finding
from otstan.climb import Climb
from otstan.correction.weights import weigh
from otstan.discrete.levels import Conditional, LevelDensity
from otstan.discrete.mixed import DiscreteMap
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import uniform
from otstan.maps.proposal import Defensive
from otstan.pipeline import FALLBACKS, ascend_ladder
from otstan.records import Record
from otstan.sampling.drawer import Drawer
from otstan.sampling.sample import Sample, with_unstable
from otstan.sampling.sampler import BATCH_DRAWS, Attempt, Sampler

# The masses' errors may add this share to the Monte Carlo variance of a level's probability,
# and no level spends more than this many points for each of its draws to get there.
MASS_VARIANCE_SHARE, MOST_MASS_POINTS = 0.1, 20
# Beyond this standard error in total variation, two errors would pass the promised 0.02.
LARGEST_LEVEL_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Stratum(Record):
    """One level that has mass."""

    index: int
    sampler: Sampler

    def job(self, job: Job, draws: int, *, massive: bool = False) -> Job:
        assert isinstance(job.density, LevelDensity)
        view = Conditional(job.density, self.index, massive=massive)
        return view.job(job, draws=draws, correct=True)

    @property
    def charted(self) -> bool:
        """Whether its map serves the mixed one, and leaves out nothing that the proposal covers."""
        sampler = self.sampler
        whole = isinstance(sampler.proposal, Defensive) or bool(
            sampler.audit and sampler.audit.passes()
        )
        return whole and isinstance(sampler.map, TransportMap)

    def certified(self, job: Job, *, mcmc: bool) -> Stratum:
        """Climb until the level's draws and mass can be trusted, or to the costly rungs."""
        sampler = self.sampler
        if sampler.vouched or sampler.kernel is not None or sampler.faults:
            return self
        climb = Climb(self.job(job, 1))
        climb.attempt = attempt = Attempt(climb.job, sampler)
        attempt.weighed()
        convex = isinstance(sampler.map, TransportMap)
        if convex and not sampler.barred:
            rungs.reach_tails(climb)
            if not isinstance(attempt.sampler.proposal, Defensive):
                attempt.examine()
            if len(sampler.metric.parts) > 1:
                rungs.doubt_steps(attempt)
        climb.adopt(attempt, [])
        ascend_ladder(climb, (FALLBACKS if convex else (rungs.chains,)) * mcmc)
        climb.hold_to_landmarks()
        return self.replace(sampler=climb.attempt.sampler)

    def refined(self, job: Job, weight: float) -> Stratum:
        """Weigh more points, if the mass is too rough for the number of draws."""
        sampler, draws = self.sampler, job.options.draws
        value, error = sampler.log_mass
        excess = (1 - weight) * weight * draws * error**2 / MASS_VARIANCE_SHARE
        if not sampler.vouched or excess <= 1:
            return self
        view, spent = self.job(job, 1).density, 0
        # Pools of equal size are averaged, which is unbiased, whatever their own errors say.
        size = min(BATCH_DRAWS, math.ceil(max(draws * weight, BATCH_DRAWS / 10)))
        masses, variances = [], []
        while spent < MOST_MASS_POINTS * max(draws * weight, size / 2):
            pool = weigh(view, sampler.proposal, size, job.generator)
            masses.append(pool.log_mass)
            variances.append(pool.log_mass_error**2)
            spent += size
            if sum(variances) / len(masses) ** 2 <= error**2 / excess:
                break
        value = float(np.logaddexp.reduce(masses)) - math.log(len(masses))
        log_mass = (value, math.sqrt(sum(variances)) / len(masses))
        return self.replace(sampler=sampler.replace(log_mass=log_mass))


def certified(job: Job, strata: tuple[Stratum, ...], *, mcmc: bool) -> tuple[Stratum, ...]:
    """Every level certified, up to the first that fails and so condemns them all."""
    done = list(strata)
    for index, stratum in enumerate(strata):
        done[index] = stratum.certified(job, mcmc=mcmc)
        if done[index].sampler.faults:
            break
    return tuple(done)


def masses_of(strata: tuple[Stratum, ...]) -> tuple[Tensor, Tensor]:
    """Each level's log mass, and its standard error."""
    table = torch.tensor([stratum.sampler.evidence for stratum in strata], dtype=torch.float64)
    return table[:, 0].nan_to_num(-math.inf, -math.inf), table[:, 1]


def total_mass(strata: tuple[Stratum, ...]) -> tuple[float, float]:
    masses, errors = masses_of(strata)
    return float(masses.logsumexp(0)), float(
        (masses.softmax(0) * errors).nan_to_num(0, math.inf).norm()
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelSampler(Drawer):
    map: DiscreteMap
    strata: tuple[Stratum, ...] = ()
    level_error: float = 0.0
    """A bound on the total variation between the map's level probabilities and the true ones."""

    @property
    def refutations(self) -> int:
        return super().refutations + sum(stratum.sampler.refutations for stratum in self.strata)

    def suffices_for(self, draws: float) -> bool:
        # Independent draws over many levels are far in total variation by chance alone.
        shares = masses_of(self.strata)[0].softmax(0)
        chance = float((shares * (1 - shares) / (2 * math.pi * draws)).sqrt().sum())
        # Two equally likely levels have an sd of one half.
        close = 2 * self.level_error <= draws**-0.5 and chance <= LARGEST_LEVEL_ERROR
        return close and super().suffices_for(draws)

    def corrected(self, job: Job) -> tuple[Drawer, Sample]:
        density, draws = job.density, job.options.draws
        assert isinstance(density, LevelDensity)
        strata = certified(job, self.strata, mcmc=True)
        weights = masses_of(strata)[0].softmax(0).tolist()
        strata = tuple(s.refined(job, w) for s, w in zip(strata, weights, strict=True))
        learnt = self.replace(strata=strata, log_mass=total_mass(strata))
        for stratum in (s for s in strata if s.sampler.faults):
            return learnt._failed(job, stratum, stratum.sampler.findings)
        masses, errors = masses_of(strata)
        shares = masses.softmax(0)
        slack = (shares * (1 - shares) * errors).nan_to_num(0, math.inf)
        if not slack.norm() <= LARGEST_LEVEL_ERROR:
            rough = Finding("rough_mass", numbers=(float(errors[slack.argmax()]),))
            return learnt._failed(job, strata[int(slack.argmax())], (rough,))

        # Systematic allocation: each level gets its expected number of draws, rounded at random.
        edges = (shares.cumsum(0) * draws + uniform(1, shares, job.generator)).floor()
        edges[-1] = draws
        counts = edges.clamp(max=draws).diff(prepend=edges.new_zeros(1)).long()
        parts, after = [], list(strata)
        for place, (stratum, count) in enumerate(zip(strata, counts.tolist(), strict=True)):
            if count:
                sampler, part = stratum.sampler.climb(stratum.job(job, count, massive=True))
                after[place] = stratum.replace(sampler=sampler)
                if sampler.faults:
                    return learnt._failed(job, stratum, sampler.findings)
                parts.append((density.table[stratum.index].expand(count, -1), part))
        spread = (shares * errors)[counts > 0].nan_to_num(0).numpy()
        return learnt.replace(strata=tuple(after)), self._pooled(job, parts, spread)

    def _failed(
        self, job: Job, stratum: Stratum, findings: tuple[Finding, ...]
    ) -> tuple[Drawer, Sample]:
        assert isinstance(job.density, LevelDensity)
        level = job.density.phrase(stratum.index)
        failed = self.found(*(f.replace(level=level) if f.fatal else f for f in findings))
        return failed, failed.own(job)

    def _pooled(
        self, job: Job, parts: list[tuple[Tensor, Sample]], spread: NDArray[np.float64]
    ) -> Sample:
        """The levels' draws in random order. `spread` is the standard error of each one's share."""
        draws, device = job.options.draws, job.options.device
        blocks = [np.hstack([level.numpy(), part.values]) for level, part in parts]
        order = torch.randperm(draws, generator=job.generator)
        values = np.vstack(blocks)[order.numpy()]
        points = torch.cat([torch.cat([k.to(device), part.points], dim=1) for k, part in parts])
        known = [part.log_density for _, part in parts if part.log_density is not None]
        lp = torch.cat(known)[order] if len(known) == len(parts) else None

        count = parts[0][0].shape[1]
        inflation = sum(
            len(k) * np.concatenate([np.ones(count), len(k) / part.effective]) for k, part in parts
        )
        with np.errstate(all="ignore"):
            finite = np.nan_to_num(values, posinf=0, neginf=0)
            means = np.array([np.nan_to_num(b, posinf=0, neginf=0).mean(0) for b in blocks])
            between = spread**2 @ (means - finite.mean(0)) ** 2 / finite.var(0)
        effective = 1 / (inflation / draws**2 + np.nan_to_num(between, posinf=0))

        by_mcmc = sum(part.diagnosis.method == "mcmc" for _, part in parts)
        method: Method = "mcmc" if by_mcmc else "importance"
        ways = ["resampling"] * (by_mcmc < len(parts)) + ["MCMC"] * bool(by_mcmc)
        corrected = f", and corrected within each by {' or '.join(ways)}" if known else ""
        how = f"The draws were shared among {len(parts)} levels by their probabilities{corrected}."
        # Each level's own draws have passed, so together they cover the posterior.
        diagnosis = diagnosed(job, method, [*self.findings, COVERED], self.audit, effective, [how])
        unstable = (name for _, part in parts for name in part.diagnosis.unstable)
        return with_unstable(Sample(points[order], values, lp, effective, diagnosis), unstable)
