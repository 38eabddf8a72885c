"""Corrected draws for `labels=`. Joint weights degenerate over many labels, so none are used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from otstan.discrete import gibbs
from otstan.discrete.effects import Effects
from otstan.discrete.labels import LabelDensity
from otstan.discrete.summed import Summed
from otstan.discrete.verdict import DiscreteSampler
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.targets.layout import Layout
from otstan.trust import mcmc, sentences
from otstan.trust.diagnosis import Method, listed
from otstan.trust.sample import (
    Sample,
    diagnosed,
    doubtful_outputs,
    judge_tails,
    thinned,
    with_unstable,
)
from otstan.trust.sampler import Sampler

ORDER_COMPONENTS = (
    "If the levels are exchangeable, order them, as with `ordered[K] mu`. If the log density can "
    "be written as linear in the labels, or in neighbouring pairs of them, do so: they can then "
    "be summed out."
)
WRONG_FORM = (
    "The labels could not be summed out after all: at some of the drawn ones, the log density does "
    "not depend on them in the simple way that it did elsewhere."
)


def inner_job(job: Job, view: Summed) -> Job:
    """The job for the summed-out posterior, which leaves enough budget to draw the labels."""
    options, budget = job.options, None
    if options.max_evaluations is not None:
        reserve = options.draws * (view.table_calls + 1) * options.correct
        view.limit = budget = max(0, int(job.density.allowance - reserve) // view.calls)
    draws = options.draws if options.correct else 1
    # Only this job's proposal is needed. A Gaussian for each mode is the cheapest, unless each
    # point takes as many calls as a chain's does.
    family = options.family if view.chain else "affine"
    return view.job(job, draws=draws, correct=True, family=family, max_evaluations=budget)


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedSampler(DiscreteSampler):
    """Continuous draws with the labels summed out, and then exact labels given each of them."""

    continuous: Sampler
    labels: Tensor
    """(1, labels): any that the program accepts."""
    chain: bool

    def map_details(self, layout: Layout) -> list[str]:
        # Beside a wrong probability, the relative bias of some rare label says nothing.
        return [*self.doubts] or super().map_details(layout)

    @property
    def refutations(self) -> int:
        return super().refutations + self.continuous.refutations

    def view(self, job: Job) -> Summed:
        assert isinstance(job.density, LabelDensity)
        return Summed(job.density, self.labels, chain=self.chain)

    def corrected(self, job: Job) -> tuple[DiscreteSampler, Sample]:
        continuous, inner = self.continuous.climb(inner_job(job, self.view(job)))
        return self.replace(continuous=continuous).completed(job, inner)

    def completed(self, job: Job, inner: Sample) -> tuple[DiscreteSampler, Sample]:
        """Add labels to draws of the continuous parameters."""
        view, report = self.view(job), inner.diagnosis
        if view.dim and report.method == "map" and not self.continuous.faults:
            raise BudgetExhausted
        if report.verdict == "unreliable":
            advice = (*report.advice, ORDER_COMPONENTS)
            failed = self.replace(faults=(*report.reasons,), advice=advice)
            return failed, failed.own(job)
        points, log_density, agreed = view.with_labels(inner.points, job.generator)
        if not agreed:
            failed = self.replace(faults=(WRONG_FORM,), advice=(ORDER_COMPONENTS,))
            return failed, failed.own(job)
        layout = job.density.layout
        # The labels are independent given the continuous draws, and so no more correlated.
        effective = np.full(len(layout.headers), inner.effective.min(initial=len(points)))
        effective[view.owner.continuous_columns()] = inner.effective
        how = "by forward filtering" if self.chain else "one by one"
        reasons = [
            "The labels were summed out, and then drawn exactly given the other parameters.",
            *(report.reasons if view.dim else []),
        ]
        details = [
            *self.map_details(layout),
            f"The labels were summed out {how}.",
            *(report.details if view.dim else []),
        ]
        method: Method = report.method if view.dim else "mcmc"
        diagnosis = diagnosed(job, "corrected", method, effective, reasons, details=details)
        values = job.density.outputs(points, job.seed())
        sample = Sample(points, values, log_density, effective, diagnosis, inner.chains)
        return self, with_unstable(sample, report.unstable)


@dataclass(frozen=True, eq=False, kw_only=True)
class GibbsSampler(DiscreteSampler):
    effects: Effects
    starts: Tensor
    """Dispersed points of finite density."""
    period: int
    chains: gibbs.GibbsChains | None = None

    def corrected(self, job: Job) -> tuple[DiscreteSampler, Sample]:
        density, draws, generator = job.density, job.options.draws, job.generator
        assert isinstance(density, LabelDensity)
        if self.chains is None:
            chains = gibbs.start_chains(density, self.effects, self.starts, self.period, generator)
        else:
            # A fresh stretch of warm-up makes these draws independent of the last ones.
            chains = gibbs.warmed(density, self.chains, gibbs.WARM_ROUNDS, generator)
        run = gibbs.run_chains(density, chains, draws, generator)
        count = len(run.points)
        points = run.points.flatten(0, 1)
        seed = job.seed()
        values = (
            doubtful_outputs(density, points, seed) if run.faults else density.outputs(points, seed)
        )
        keep, effective, laid_out = thinned(values, count, draws)

        learnt, faults = self.replace(chains=run.chains), run.faults
        if faults and density.continuous:
            own = density.continuous_columns()
            names = [density.layout.columns[index] for index in own]
            apart, slow = sentences.laggards(values[:, own], count, names)
            faults = run.faults_naming(listed(apart), listed(slow))
        if density.levels > 1 and len(density.split(self.starts)[0].unique(dim=0)) < 2:
            faults.append("only one accepted set of labels was found to start them from")
        steps = "Gibbs steps" + " and Hamiltonian Monte Carlo" * bool(density.continuous)
        details = [f"The chains took {steps}. One sweep in {run.chains.stride} was kept."]
        if faults:
            fault = f"The {count} MCMC chains failed their checks: {'; '.join(faults)}."
            diverged = run.divergent_share > mcmc.LARGEST_DIVERGENT_SHARE
            cures = sentences.against_divergence(density, run.chains.kernel) if diverged else []
            advice = tuple(cures or [ORDER_COMPONENTS])
            learnt = learnt.replace(faults=(fault,), advice=advice)
            diagnosis = diagnosed(
                job, "unreliable", "mcmc", effective, [fault], [*advice], details=details
            )
        else:
            reason = (
                f"The draws come from {count} MCMC chains that started from different labels "
                "and now agree."
            )
            diagnosis = diagnosed(job, "corrected", "mcmc", effective, [reason], details=details)
        sample = Sample(points[keep], values[keep.numpy()], None, effective, diagnosis, laid_out)
        sample, refusal = judge_tails(job, sample, values, count, self.wild_tails)
        return learnt.replace(wild_tails=refusal), sample
