"""The posterior without one observation, and what is learnt from it about that observation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import ProgramError
from otstan.posterior import Posterior
from otstan.stan import StanDensity

# The two densities are compared at this many draws, and may differ by rounding alone.
WITNESSES, TOLERANCE = 8, 1e-6
# More draws than this add little to a pool, and each must be taken back through the map.
MOST_KNOWN = 4000


class Unmended(Exception):
    """An observation has no estimate that can be trusted. The message says why, for the report."""


@dataclass(frozen=True)
class Estimate:
    """The log predictive density of one observation, given all the others."""

    value: float
    error: float
    """Its Monte Carlo standard error."""


@dataclass(frozen=True, eq=False)
class Known:
    """Some of a fit's draws, with what the mending of every observation needs of them.

    The map's own draws are left out: they have no density yet, and cover no more than the map.
    """

    posterior: Posterior

    @cached_property
    def rows(self) -> NDArray[np.int64]:
        count = 0 if self.posterior.diagnosis.method == "map" else len(self.posterior)
        return np.linspace(0, count - 1, min(count, MOST_KNOWN)).astype(np.int64)

    @cached_property
    def points(self) -> Tensor:
        return self.posterior.sample.points[self.rows]

    @cached_property
    def log_density(self) -> Tensor:
        return self.points.new_tensor(self.posterior.lp[self.rows] if len(self.rows) else [])

    @cached_property
    def reference(self) -> Tensor:
        return self.posterior.map.inverse(self.points) if len(self.rows) else self.points

    @cached_property
    def log_map(self) -> Tensor:
        return self.posterior.map.push(self.reference)[1] if len(self.rows) else self.log_density

    @property
    def inflation(self) -> float:
        """How many of these draws are worth one independent draw."""
        return max(1.0, len(self.rows) / self.posterior.diagnosis.ess)


@dataclass(frozen=True, eq=False)
class Omitted:
    """A fit, and its density less the log likelihood in one of its columns."""

    known: Known
    column: int
    density: StanDensity

    @classmethod
    def of(cls, known: Known, column: int) -> Omitted:
        whole = known.posterior.density
        if hasattr(whole, "wrapped"):
            raise Unmended("A fit with discrete parameters cannot be mended.")
        if not isinstance(whole, StanDensity):
            raise Unmended("Mending needs a Stan program that runs here, which this fit lacks.")
        name, *index = whole.layout.headers[column].split(".")
        try:
            return cls(known, column, whole.without_term(name, [int(k) for k in index]))
        except ProgramError as error:
            raise Unmended(f"The observation cannot be taken out of the program. {error}") from None

    @property
    def posterior(self) -> Posterior:
        return self.known.posterior

    @property
    def own_terms(self) -> NDArray[np.float64]:
        """The observation's log likelihood at the fit's draws."""
        return self.posterior.sample.values[:, self.column]

    @cached_property
    def place(self) -> int:
        """The observation's column in the outputs of `density`."""
        return self.density.layout.headers.index(self.posterior.layout.headers[self.column])

    def terms(self, points: Tensor) -> Tensor:
        """The observation's log likelihood anywhere. It is -inf where it fails."""
        values = torch.tensor(self.density.outputs(points, 0)[:, self.place], device=points.device)
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def verify(self) -> None:
        """See that the rewritten program takes out this term, and nothing else."""
        points = self.posterior.sample.points[:WITNESSES]
        whole, terms = self.posterior.density(points), points.new_tensor(self.own_terms[:WITNESSES])
        gaps = self.density(points) + terms - whole
        if not gaps.abs().max() <= TOLERANCE * (1 + whole.abs().max() + terms.abs().max()):
            raise Unmended("The program without the observation does not match the fit's own.")
