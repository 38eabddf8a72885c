"""A run of NUTS, with the accessors of any draws and Stan's own tests of trust."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from otstan.checks.diagnosis import Diagnosis
from otstan.comparison.reach import missed
from otstan.draws import Draws
from otstan.errors import ArgumentError, ProgramError
from otstan.job import one_thread
from otstan.mcmc import runner
from otstan.mcmc.convergence import effective_size, rank_diagnostics
from otstan.posterior import Drawn, Posterior
from otstan.sampling.sample import Sample, doubtful_outputs
from otstan.targets.density import Chains, Density

CHAINS = 4
# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
LARGEST_RHAT, FEWEST_EFFECTIVE = 1.01, 400
# A chain is split in two, and each half needs a few draws to have a variance.
SHORTEST_CHAIN = 8


@dataclass(frozen=True, repr=False)
class NutsDiagnosis(Diagnosis):
    def __repr__(self) -> str:
        return " ".join(self.reasons)


class NutsDraws(Draws):
    def __init__(
        self, density: Density, run: Chains, seed: int, fit: Posterior | None = None
    ) -> None:
        """A `fit` of the same density shows what the chains missed."""
        count, length, _ = run.points.shape
        points = torch.from_numpy(run.points)
        with one_thread():
            ess, rhat = rank_diagnostics(points)
            flat, agreed = points.flatten(0, 1), rhat.max() <= runner.LARGEST_RHAT
            values = (
                density.outputs(flat, seed) if agreed else doubtful_outputs(density, flat, seed)
            )
            effective = effective_size(torch.from_numpy(values).view(count, length, -1)).numpy()
        self.sampler, self.seconds, self.divergences = run.sampler, run.seconds, run.divergences
        self.rhat = float(rhat.max())
        self.problems = _problems(self.rhat, float(ess.min()), run.divergences)
        if fit is not None:
            self.problems = missed(fit, points) + self.problems
        """Why NUTS's own draws are in doubt. Empty if they are not."""
        name = run.sampler[0].upper() + run.sampler[1:]
        passed = f"{name} passed its own checks: R-hat {self.rhat:.3f}, and no divergences."
        failed = f"{name} is itself in doubt: {'; '.join(self.problems)}."
        diagnosis = NutsDiagnosis(
            "unreliable" if self.problems else "good",
            "mcmc",
            float(effective[: density.layout.generated_start].min()),
            [failed if self.problems else passed],
        )
        sample = Sample(flat, values, None, effective, diagnosis, count)
        super().__init__(Drawn(density, sample, run.evaluations))


def settings(options: Mapping[str, Any], draws: int) -> dict[str, Any]:
    """Stan's defaults, with as many draws as otstan makes, under the user's options."""
    chains, thin = options.get("chains", CHAINS), options.get("thin", 1)
    length = options.get("iter_sampling", thin * max(SHORTEST_CHAIN, math.ceil(draws / chains)))
    if length < thin * SHORTEST_CHAIN:
        raise ArgumentError(f"A comparison needs at least {SHORTEST_CHAIN} draws in each chain.")
    return {**options, "chains": chains, "iter_sampling": length}


def run_nuts(
    density: Density,
    seed: int,
    options: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    fit: Posterior,
) -> NutsDraws:
    """NUTS from the user's inits or Stan's, and never from the fit, so that the two are apart."""
    if density.dim == 0:
        raise ArgumentError("The program has no parameters, so there is nothing to compare.")
    chain_seed, output_seed, *seeds = (
        np.random.default_rng(seed)
        .integers(2**31 - 1, size=2 + options["chains"] * bool(inits))
        .tolist()
    )
    starts = [density.initial_point(inits[k % len(inits)], s) for k, s in enumerate(seeds)]
    run = density.nuts(
        chain_seed, options, starts=torch.stack(starts) if starts else None, prefer_cmdstan=True
    )
    if run is None:
        raise ProgramError("No NUTS here can run this program. `otstan doctor` says what to get.")
    return NutsDraws(density, run, output_seed, fit if fit.density is density else None)


def _problems(rhat: float, ess: float, divergences: int) -> list[str]:
    found = []
    if not rhat <= LARGEST_RHAT:
        found.append(f"its chains disagree (R-hat {rhat:.3f})")
    if not ess >= FEWEST_EFFECTIVE:
        found.append(f"it has only {ess:.0f} effective draws")
    if divergences:
        found.append(f"{divergences:,} of its transitions diverged")
    return found
