"""The outcome of a fit, which every export, query and plot is a function of."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.capacity import room_for
from otstan.checks.diagnosis import Diagnosis
from otstan.checks.tails import FEWEST_DRAWS, USUAL_DRAWS, heavy_tails
from otstan.climb import Solution
from otstan.correction.evidence import Evidence
from otstan.errors import warn
from otstan.job import Job, running
from otstan.options import Options, checked_seed
from otstan.sampling.sample import Sample, with_unstable
from otstan.stan.priors import NEGLIGIBLE, Priors, read_priors
from otstan.targets.density import Density
from otstan.targets.layout import Layout

# The dropped constant is measured at this many draws, to see that it is constant.
CONSTANT_POINTS = 8
# A log mass is taken for zero within this many errors, if they come to less than this many nats.
UNIT_MASS_ERRORS, UNIT_MASS_TOLERANCE = 4, 0.2


@dataclass(frozen=True)
class Provenance:
    """How a fit was made."""

    seed: int
    geometry: str
    cost: dict[str, int]
    """Evaluations by stage."""
    history: list[tuple[int, str, float]]
    """Evaluations so far, the family, and the divergence on fresh points."""


@dataclass(frozen=True, eq=False)
class Drawn:
    """Draws of a density."""

    density: Density
    sample: Sample
    evaluations: int
    chains: int | None = field(default=None, kw_only=True)
    """How many chains the exports have, if the user said."""

    def __len__(self) -> int:
        return len(self.sample.values)

    @property
    def layout(self) -> Layout:
        return self.density.layout

    @property
    def diagnosis(self) -> Diagnosis:
        return self.sample.diagnosis

    @cached_property
    def lp(self) -> NDArray[np.float64]:
        """`lp__`. The map's own draws need no density, so it is evaluated when first asked for."""
        known = self.sample.log_density
        return (self.density(self.sample.points) if known is None else known).cpu().numpy()


@dataclass(frozen=True, eq=False)
class Posterior(Drawn):
    """A fit's first draws, and all that it takes to make more."""

    provenance: Provenance
    samplers: list[Any] = field(repr=False)
    """The fit's sampler, and then one for each time that later draws refuted the last."""

    @classmethod
    def of(
        cls, density: Density, sampler: Any, sample: Sample, provenance: Provenance
    ) -> Posterior:
        return cls(density, sample, sum(provenance.cost.values()), provenance, [sampler])

    @property
    def sampler(self) -> Any:
        return self.samplers[-1]

    @property
    def map(self) -> Any:
        return self.sampler.map

    @cached_property
    def log_constant(self) -> float | None:
        return self.density.log_constant(self.sample.points[:CONSTANT_POINTS])

    @cached_property
    def priors(self) -> Priors:
        model: Any = self.density.source
        if getattr(model, "engine", "torch") == "torch":
            return Priors({}, observes=False)
        if model.program is None:
            return Priors({"unseen": ["a bridgestan.StanModel"]}, observes=True)
        discrete: Any = getattr(self.density, "description", dict)()
        return read_priors(model.program, model.data, model.seed, discrete)


@contextmanager
def _drawing(density: Density, options: Options, progress: bool) -> Iterator[Job]:
    # Each draw is held twice: by name, and on the unconstrained scale.
    with room_for(options.draws, len(density.layout.headers) + density.dim):
        with running(density, options, progress=progress) as job:
            yield job


def solved(
    density: Density, options: Options, solver: Callable[[Job], Solution], *, progress: bool
) -> Posterior:
    with _drawing(density, options, progress) as job, job.stage("check"):
        solution = solver(job)
        sample = marked(solution.sample, density, _guessed_tails(solution, density))
    cost = {stage: count for stage, count in job.cost.items() if count}
    provenance = Provenance(options.seed, options.geometry, cost, job.history)
    return Posterior.of(density, solution.sampler, sample, provenance)


def marked(sample: Sample, density: Density, known: list[str]) -> Sample:
    """Trusted draws of any kind of fit, with all their unstable columns."""
    if sample.diagnosis.verdict == "unreliable":
        return replace(sample, diagnosis=replace(sample.diagnosis, unstable=[]))
    own = [tail.name for tail in heavy_tails(sample.values, density.layout)]
    return with_unstable(sample, [*known, *own])


def _guessed_tails(solution: Solution, density: Density) -> list[str]:
    """Too few draws show no tail, so the map's stand in. MCMC always makes enough of its own."""
    sample, transport = solution.sample, solution.sampler.map
    if len(sample.values) >= FEWEST_DRAWS or sample.diagnosis.method == "mcmc":
        return []
    points = transport.draw(USUAL_DRAWS, torch.Generator().manual_seed(0))
    return [tail.name for tail in heavy_tails(density.outputs(points, 0, False), density.layout)]


def draw_more(
    posterior: Posterior, draws: int, total: int, seed: int, *, correct: bool, progress: bool
) -> Drawn:
    """`draws` of `total` draws. Only a refutation is remembered, so without one a seed repeats."""
    density, device = posterior.density, posterior.sample.points.device
    options = Options(draws=draws, total=total, seed=seed, correct=correct, device=device)
    before = density.evaluations
    with _drawing(density, options, progress) as job:
        learnt, sample = posterior.sampler.climb(job)
    if learnt.refutations > posterior.sampler.refutations:
        posterior.samplers.append(learnt)
    sample = marked(sample, density, posterior.diagnosis.unstable)
    return Drawn(density, sample, density.evaluations - before)


def stream(seed: int | None, *keys: int) -> int:
    """A seed for later draws. It differs from `seed` itself, so they never repeat the fit's."""
    return int(np.random.SeedSequence([checked_seed(seed), *keys]).generate_state(1)[0])


def log_evidence(posterior: Posterior) -> Evidence:
    (value, error), constant = posterior.sampler.evidence, posterior.log_constant
    error = math.inf if posterior.sampler.faults else error
    value, priors = value + (constant or 0.0), posterior.priors
    causes, branch = priors.sentences(), "branch" in priors.faults
    # With no observation, a density that integrates to one is normalised, however it is written.
    whole = abs(value) < UNIT_MASS_ERRORS * error + NEGLIGIBLE < UNIT_MASS_TOLERANCE
    if whole and constant is not None and not (priors.observes or branch):
        causes = []
    if constant is None and not branch:
        causes.append(
            "It lacks the constants that `~` drops. Write the program's densities as "
            "`target += …_lpdf(…)` to keep them."
        )
    if causes:
        warn(" ".join(["This evidence cannot be compared across models.", *causes]))
    if posterior.diagnosis.verdict == "unreliable" or posterior.sampler.faults:
        warn("The fit is unreliable, and so is its evidence.")
    return Evidence(value, error, not causes)


def warn_about(drawn: Drawn) -> None:
    diagnosis, layout = drawn.diagnosis, drawn.layout
    if diagnosis.verdict == "unreliable":
        warn(
            " ".join(
                [
                    "The draws are unreliable: do not use them.",
                    *diagnosis.reasons,
                    *diagnosis.advice,
                ]
            )
        )
    generated = drawn.sample.values[:, layout.generated_start :]
    suspects = np.flatnonzero(np.isnan(generated[:, :1]).any(1))
    failed = sum(bool(np.isnan(generated[row]).all()) for row in suspects)
    if failed:
        cause = getattr(drawn.density, "generated_failure", "")
        if not cause and diagnosis.verdict == "unreliable":
            cause = "They are run only at draws that are shown to be near the posterior's mass."
        warn(
            f"The generated quantities failed in {failed:,} of {len(drawn):,} draws, which are "
            f"kept with NaN in those columns. {cause}".strip()
        )
