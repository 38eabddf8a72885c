"""Corrected draws for `labels=`. Joint weights degenerate over many labels, so none are used."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from otstan.checks.diagnosis import Method
from otstan.checks.report import diagnosed
from otstan.checks.unvisited import likeliest_axes, tail_findings, unvisited_axes
from otstan.checks.verdict import COVERED, Finding
from otstan.discrete import gibbs
from otstan.discrete.effects import Effects
from otstan.discrete.labels import Given, LabelDensity
from otstan.discrete.mixed import DiscreteMap
from otstan.discrete.summed import Summed
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.mcmc import runner
from otstan.sampling.drawer import Drawer
from otstan.sampling.sample import Sample, from_chains, with_unstable
from otstan.sampling.sampler import Sampler

LABELLED = Finding("labelled")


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
class SummedSampler(Drawer):
    """Continuous draws with the labels summed out, and then exact labels given each of them."""

    map: DiscreteMap
    continuous: Sampler
    labels: Tensor
    """(1, labels): any that the program accepts."""
    chain: bool

    @property
    def refutations(self) -> int:
        return super().refutations + self.continuous.refutations

    def view(self, job: Job) -> Summed:
        assert isinstance(job.density, LabelDensity)
        return Summed(job.density, self.labels, chain=self.chain)

    def corrected(self, job: Job) -> tuple[Drawer, Sample]:
        continuous, inner = self.continuous.climb(inner_job(job, self.view(job)))
        return self.replace(continuous=continuous).completed(job, inner)

    def completed(self, job: Job, inner: Sample) -> tuple[Drawer, Sample]:
        """Add labels to draws of the continuous parameters."""
        view, report = self.view(job), inner.diagnosis
        if self.continuous.faults:
            failed = self.found(*self.continuous.findings, LABELLED)
            return failed, failed.own(job)
        if view.dim and report.method == "map":
            raise BudgetExhausted
        points, log_density, agreed = view.with_labels(inner.points, job.generator)
        if not agreed:
            failed = self.found(Finding("wrong_form"), LABELLED)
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
            f"The labels were summed out {how}.",
            *(report.details if view.dim else []),
        ]
        method: Method = report.method if view.dim else "mcmc"
        # The continuous draws have passed, and the labels are exact given them.
        findings = [*self.findings, COVERED]
        diagnosis = diagnosed(job, method, findings, self.audit, effective, reasons, details)
        values = job.density.outputs(points, job.seed())
        sample = Sample(points, values, log_density, effective, diagnosis, inner.chains)
        return self, with_unstable(sample, report.unstable)


@dataclass(frozen=True, eq=False, kw_only=True)
class GibbsSampler(Drawer):
    map: DiscreteMap
    effects: Effects
    starts: Tensor
    """Dispersed points of finite density."""
    period: int
    chains: gibbs.GibbsChains | None = None
    scattered: Tensor | None = None
    """Continuous points in mass that the modes do not cover. Chains must start there, and mix."""

    def corrected(self, job: Job) -> tuple[Drawer, Sample]:
        density, generator = job.density, job.generator
        assert isinstance(density, LabelDensity)
        first = self.chains or gibbs.start_chains(
            density, self.effects, self.starts, self.period, generator, self.scattered
        )
        chains = gibbs.Gibbs(density, first, generator)
        # This also makes later draws independent of the last ones.
        chains.warm_up(gibbs.WARM_ROUNDS)
        run, learnt = runner.run_chains(chains, job.options.draws), self.found(LABELLED)
        if density.levels > 1 and len(density.split(self.starts)[0].unique(dim=0)) < 2:
            learnt = learnt.found(Finding("one_start"))
        if self.chains is None and run.passes and density.continuous:
            axes = density.count + likeliest_axes(
                Given(density, self.effects.labels), run.points.device
            )
            seek = partial(unvisited_axes, density, axes=axes, generator=generator)
            learnt = learnt.found(*tail_findings(job, run.points.flatten(0, 1), seek))
        sample, findings = from_chains(job, run, learnt.findings)
        return learnt.replace(chains=chains.record).found(*findings), sample
