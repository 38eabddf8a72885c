"""The result of a fit: its first draws, its map, and more draws on request."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from otstan.draws import Draws
from otstan.errors import ArgumentError, warn
from otstan.io.methods import Saving
from otstan.job import running
from otstan.ladder import mode_places
from otstan.options import Options, check_size, checked_seed, whole_number
from otstan.quantiles.methods import CenterOutward
from otstan.targets.density import Density
from otstan.training.elbow import elbow_curve
from otstan.trust.evidence import Evidence
from otstan.trust.sample import Sample
from otstan.trust.sampler import Sampler

if TYPE_CHECKING:
    import pandas as pd

# The dropped constant is measured at this many draws, to see that it is constant.
CONSTANT_POINTS = 8


@dataclass(frozen=True)
class Provenance:
    """How a fit was made."""

    seed: int
    geometry: str
    cost: dict[str, int]
    """Evaluations by stage."""
    history: list[tuple[int, str, float]]
    """Evaluations so far, the family, and the divergence on fresh points."""


class Fit(Draws, CenterOutward, Saving):
    """A fitted map with its first draws. Made by `otstan.fit` and `otstan.load`."""

    def __init__(
        self, density: Density, sampler: Any, sample: Sample, provenance: Provenance
    ) -> None:
        super().__init__(density, sample, sum(provenance.cost.values()))
        self._sampler = sampler
        self._provenance = provenance
        self._evidence: Evidence | None = None

    @property
    def map(self) -> Any:
        """The transport map, on Stan's unconstrained space."""
        return self._sampler.map

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._provenance.seed

    @property
    def evaluations_by_stage(self) -> dict[str, int]:
        """`evaluations`, split into warm start, start, training, check and correction."""
        return dict(self._provenance.cost)

    @property
    def log_evidence(self) -> Evidence:
        """The log marginal likelihood: `.value`, `.error`, and `.comparable` across models."""
        if self._evidence is None:
            value, error = self._sampler.log_mass
            constant = self._density.log_constant(self._sample.points[:CONSTANT_POINTS])
            error = float("inf") if self._sampler.faults else error
            self._evidence = Evidence(value + (constant or 0.0), error, constant is not None)
        if not self._evidence.comparable:
            warn(
                "This evidence lacks the constants that `~` drops, and cannot be compared across "
                "models. Write the program's densities as `target += …_lpdf(…)` to keep them."
            )
        elif self.diagnose().verdict == "unreliable":
            warn("The fit is unreliable, and so is its evidence.")
        return self._evidence

    def sample(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        correct: bool = True,
        progress: bool = True,
    ) -> Draws:
        """More draws, with their own verdict and no training.

        They are corrected as soon as the map's bias could exceed their Monte Carlo error. With
        `correct=False` they come straight from the map, and the density is never called.
        """
        draws = whole_number("draws", draws)
        check_size(draws, len(self._density.layout.headers), self._density.dim)
        return self._draw(draws, draws, _stream(seed, 0), correct, progress)

    def sample_chunks(
        self, draws: int, *, chunk: int = 100_000, seed: int | None = None, correct: bool = True
    ) -> Iterator[Draws]:
        """`draws` draws in chunks, so that only one is in memory.

        Each chunk is corrected if the map's bias could exceed the Monte Carlo error of them all.
        """
        total, chunk = whole_number("draws", draws), whole_number("chunk", chunk)
        check_size(min(total, chunk), len(self._density.layout.headers), self._density.dim)
        base = checked_seed(seed)
        return (
            self._draw(min(chunk, total - done), total, _stream(base, index), correct, False)
            for index, done in enumerate(range(0, total, chunk))
        )

    def _draw(self, draws: int, total: int, seed: int, correct: bool, progress: bool) -> Draws:
        device = self._sample.points.device
        options = Options(draws=draws, total=total, seed=seed, correct=correct, device=device)
        before = self._density.evaluations
        with running(self._density, options, progress=progress) as job:
            sample = self._sampler.draw(job)
        result = Draws(self._density, sample, self._density.evaluations - before)
        result._warn()
        return result

    def _continuous(self, method: str) -> Sampler:
        if not isinstance(self._sampler, Sampler):
            raise ArgumentError(f"{method}() needs a fit whose parameters are all continuous.")
        return self._sampler

    def modes(self) -> pd.DataFrame:
        """One row for each mode found: its `weight__`, and the parameters at its centre."""
        import pandas as pd

        metric, layout = self._continuous("modes").metric, self._density.layout
        places = mode_places(self._density, metric)
        table = pd.DataFrame(places, columns=layout.columns[: layout.parameter_count])
        table.insert(0, "weight__", metric.log_weights.exp().cpu().numpy())
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="mode"))

    def elbow(
        self, *, components: int | None = None, seed: int | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """The paper's objective, and the KL, for maps of 1 to `components` components.

        It trains one map for each row. By default it goes one past the number of modes.
        """
        import pandas as pd

        default = len(self._continuous("elbow").metric.parts) + 1
        most = default if components is None else whole_number("components", components)
        options = Options(seed=checked_seed(seed), device=self._sample.points.device)
        options = replace(options, geometry=self._provenance.geometry)
        with running(self._density, options, progress=progress) as job:
            objective = np.array(elbow_curve(job, self._sampler, most))
        table = {"objective": objective, "kl": self._sampler.log_mass[0] - objective}
        return pd.DataFrame(table, index=pd.RangeIndex(1, most + 1, name="components"))


def _stream(seed: int | None, index: int) -> int:
    """A seed for later draws. It differs from `seed` itself, so they never repeat the fit's."""
    return int(np.random.SeedSequence([checked_seed(seed), index]).generate_state(1)[0])
