"""What every kind of fit draws with: a map, and all that has been found out about it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

from otstan.checks.audit import Audit
from otstan.checks.verdict import Finding, verdict
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.records import Record
from otstan.sampling.sample import Sample, from_map


@dataclass(frozen=True, eq=False)
class Drawer(Record, ABC):
    map: Any
    audit: Audit | None = field(default=None, kw_only=True)
    findings: tuple[Finding, ...] = field(default=(), kw_only=True)
    log_mass: tuple[float, float] = field(default=(math.nan, math.inf), kw_only=True)
    """The log of the density's integral, and its Monte Carlo error."""

    @abstractmethod
    def corrected(self, job: Job) -> tuple[Drawer, Sample]:
        """Corrected draws, and this sampler with what making them has shown."""

    def found(self, *findings: Finding) -> Self:
        return self.replace(findings=tuple(dict.fromkeys([*self.findings, *findings])))

    def has(self, *kinds: str) -> bool:
        return any(finding.kind in kinds for finding in self.findings)

    @property
    def evidence(self) -> tuple[float, float]:
        """`log_mass`, with an error that covers the light modes which tiles leave out."""
        unseen = (finding.numbers[0] for finding in self.findings if finding.kind == "tiled")
        return self.log_mass[0], math.hypot(self.log_mass[1], *unseen)

    @property
    def faults(self) -> list[Finding]:
        """Why nothing drawn with this sampler can be trusted."""
        return [finding for finding in self.findings if finding.fatal]

    @property
    def refutations(self) -> int:
        """How many ways of drawing have failed. No later, luckier run lowers it."""
        return bool(self.faults)

    @property
    def good(self) -> bool:
        return verdict(self.findings, "map", self.audit) == "good"

    def suffices_for(self, draws: float) -> bool:
        """Whether so many of the map's own draws need no correction."""
        return self.good and self.audit is not None and self.audit.suffices_for(draws)

    def out_of_budget(self) -> Self:
        return self if self.good or self.faults else self.found(Finding("budget"))

    def own(self, job: Job) -> Sample:
        """The map's own draws, with whichever verdict they have earned."""
        points = self.map.draw(job.options.draws, job.generator)
        return from_map(job, points, self.findings, self.audit)

    def climb(self, job: Job) -> tuple[Any, Sample]:
        """Draws by the cheapest trusted method, and this sampler with what it learnt."""
        if not job.options.correct or self.faults or self.suffices_for(job.precision):
            return self, self.own(job)
        try:
            with job.stage("correction"):
                return self.corrected(job)
        except BudgetExhausted:
            if job.inner:
                raise
            return self.out_of_budget(), self.out_of_budget().own(job)
