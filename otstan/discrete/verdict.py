"""What the samplers for levels and for labels share: a map's own draws, and their reports."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from otstan.discrete.mixed import DiscreteMap
from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.records import Record
from otstan.targets.layout import Layout
from otstan.trust import sentences
from otstan.trust.audit import Audit
from otstan.trust.sample import Sample, diagnosed, map_outputs

# A `good` map has each discrete variable's probabilities right to this total variation.
LARGEST_TOTAL_VARIATION = 0.02
EXACT = "With no continuous parameter, each level's probability is computed exactly."


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscreteSampler(Record):
    """A map with discrete values, and what is known about its draws."""

    map: DiscreteMap
    audit: Audit | None = None
    doubts: tuple[str, ...] = ()
    """Why the map's own draws cannot be trusted, whatever the audit says."""
    log_mass: tuple[float, float] = (float("nan"), float("inf"))
    faults: tuple[str, ...] = ()
    """Why nothing drawn with this sampler can be trusted."""
    advice: tuple[str, ...] = ()
    wild_tails: str = ""
    """As in `Sampler`."""

    @abstractmethod
    def corrected(self, job: Job) -> tuple[DiscreteSampler, Sample]:
        """Corrected draws, and this sampler with what making them has shown."""

    def suffices_for(self, draws: float) -> bool:
        return self.audit is not None and not self.doubts and self.audit.suffices_for(draws)

    @property
    def refutations(self) -> int:
        """As in `Sampler`, with those of any samplers inside."""
        return bool(self.faults) + bool(self.wild_tails)

    def climb(self, job: Job) -> tuple[DiscreteSampler, Sample]:
        options = job.options
        if not options.correct or self.faults:
            return self, self.own(job)
        if self.suffices_for(job.precision):
            return self, self.own(job)
        try:
            with job.stage("correction"):
                return self.corrected(job)
        except BudgetExhausted:
            sampler = self if self._is_good() else self.out_of_budget()
            return sampler, sampler.own(job)

    def out_of_budget(self) -> DiscreteSampler:
        return self.replace(faults=(sentences.OUT_OF_BUDGET,), advice=(sentences.RAISE_BUDGET,))

    def _is_good(self) -> bool:
        return self.audit is not None and self.audit.passes() and not self.doubts + self.faults

    def own(self, job: Job) -> Sample:
        """The map's own draws, with whichever verdict they have earned."""
        draws, layout = job.options.draws, job.density.layout
        points = self.map.draw(draws, job.generator)
        values = map_outputs(job, points, self.audit)
        details = self.map_details(layout)
        if self.audit is not None and self._is_good():
            effective = self.audit.effective(draws, len(layout.headers)).cpu().numpy()
            reasons = sentences.about_bias(self.audit, layout) if self.audit.size else [EXACT]
            diagnosis = diagnosed(job, "good", "map", effective, reasons, details=details)
        else:
            effective = np.zeros(len(layout.headers))
            advice = [*self.advice] or [sentences.ALLOW_CORRECTION]
            reasons = [*(self.faults or self.doubts)]
            if not reasons and self.audit is not None:
                reasons = sentences.about_bias(self.audit, layout)
            diagnosis = diagnosed(
                job, "unreliable", "map", effective, reasons, advice, details=details
            )
        return Sample(points, values, None, effective, diagnosis)

    def map_details(self, layout: Layout) -> list[str]:
        if self.audit is not None and not self.audit.size:
            return [EXACT]
        bias = [] if self.audit is None else sentences.bias_details(self.audit, layout)
        return [*bias, *self.doubts]
