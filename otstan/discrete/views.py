"""What the densities with discrete values share, and continuous views of them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import ArgumentError, BudgetExhausted
from otstan.job import Job
from otstan.stan import StanDensity
from otstan.targets.density import Density


class DiscreteDensity(Density):
    """A Stan program whose points hold the discrete values first, then the continuous ones."""

    wrapped: StanDensity
    generated_failure = ""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """What `restore` needs beside `wrapped`, as plain JSON values."""

    @abstractmethod
    def discrete_columns(self) -> Iterable[tuple[int, list[int]]]:
        """The index of each discrete output column, and its levels."""

    def level_table(self, values: NDArray[np.float64]) -> dict[str, dict[int, float]]:
        """For each discrete column, the share of these (draws, columns) values at each level."""
        return {
            self.layout.columns[index]: {k: float((values[:, index] == k).mean()) for k in levels}
            for index, levels in self.discrete_columns()
        }

    @property
    def source(self) -> Density:
        return self.wrapped

    def caveats(self) -> list[str]:
        return self.wrapped.caveats()

    def spend(self, calls: int) -> None:
        """Count calls to the program that a view is about to make."""
        if calls > self.allowance:
            raise BudgetExhausted
        self.evaluations += calls
        if self.observer:
            self.observer()

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        raise ArgumentError("A map with discrete parameters has no inverse, and so gives no ranks.")

    def __reduce__(self) -> tuple[Any, ...]:
        from otstan.discrete import restore

        return restore, (self.wrapped, self.description()), {"evaluations": self.evaluations}


class View(Density):
    """A density of the continuous parameters alone, which spends its owner's budget."""

    owner: DiscreteDensity
    calls = 1
    """The most calls to the program that one point takes."""

    @property
    def source(self) -> Density:
        return self.owner.source

    @property
    def allowance(self) -> float:
        return min(self.limit - self.evaluations, self.owner.allowance / self.calls)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.owner.unconstrain(values)

    def job(self, job: Job, **options: Any) -> Job:
        """A job on this view, with the randomness of `job` and accounts of its own."""
        free = job.options.correct and job.options.family == "auto"
        return Job(self, replace(job.options, **options), job.generator, inner=True, nests=free)
