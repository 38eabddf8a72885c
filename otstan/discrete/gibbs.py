"""Exact chains for labels that cannot be summed out: Gibbs sweeps, and HMC given the labels.

The continuous state is kept in the coordinates of the reference labels, so a label that changes
takes the parameters that depend on it along. That is a change of variables, and stays exact
however poor the measured effects are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.discrete.effects import Effects
from otstan.discrete.labels import ContinuousView, LabelDensity
from otstan.discrete.leaps import Leaps, can_leap
from otstan.discrete.summed import draw_levels
from otstan.maps.mixture import uniform
from otstan.records import Record
from otstan.trust import mcmc, tuning
from otstan.trust.convergence import effective_size, rank_diagnostics
from otstan.trust.hmc import State
from otstan.trust.kernel import Kernel, advance
from otstan.trust.tuning import ACCEPTANCE_AIMS

CHAINS = 32
# Warm-up alternates this many sweeps with these windows of HMC tuning.
WARM_ROUNDS, WARM_SWEEPS, WARM_WINDOWS = 4, 15, (10, 15)
# A label's probability must be as precise as this share of independent draws would make a
# probability of one half: 0.009 from 4,000 draws, which puts 0.03 beyond three errors.
LABEL_SHARE = 0.75
# Draws are kept at most this many sweeps apart. A run that would need several times more stops.
LONGEST_STRIDE, HOPELESS_OVERRUN, LARGEST_GROWTH = 32, 3.0, 4.0


class Standardised(ContinuousView):
    """Row r is the density given chain r's labels, in the coordinates of the reference labels."""

    fixed_rows = True

    def __init__(self, owner: LabelDensity, labels: Tensor, effects: Effects) -> None:
        self.owner, self.labels, self.effects = owner, labels, effects
        self.dim = owner.continuous

    def whole(self, points: Tensor) -> Tensor:
        return self.owner.join(self.labels, self.effects.place(self.labels, points)[0])

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        placed, log_scale = self.effects.place(self.labels, points)
        values, slopes = self.owner.evaluate(
            self.owner.join(self.labels, placed), gradient=gradient
        )
        gradients = None if slopes is None else slopes[:, self.owner.count :] * log_scale.exp()
        return values + log_scale.sum(1), gradients


@dataclass(frozen=True, eq=False)
class GibbsChains(Record):
    effects: Effects
    labels: Tensor
    kernel: Kernel
    period: int
    """Rows this far apart are drawn together from one gradient. With 0, every flip is evaluated."""
    stride: int = 1

    def view(self, density: LabelDensity) -> Standardised:
        return Standardised(density, self.labels, self.effects)


@dataclass(frozen=True)
class GibbsRun:
    points: Tensor
    """(chains, draws, labels + continuous)."""
    chains: GibbsChains
    rhat: float
    shortfall: float
    """How many times more effective draws the slowest column needs."""
    slowest: str
    """That column if it is a label, and otherwise empty."""
    divergent_share: float

    def faults_naming(self, apart: str, slow: str) -> list[str]:
        """`faults`, with the continuous parameters that disagree, and those that mix slowly."""
        found = []
        if self.divergent_share > mcmc.LARGEST_DIVERGENT_SHARE:
            found.append(f"{self.divergent_share:.2%} of their trajectories diverged")
        if not self.rhat <= mcmc.LARGEST_RHAT:
            found.append(f"they disagree about {apart} (R-hat {self.rhat:.2f})")
        if not self.shortfall <= 1:
            found.append(f"they mix slowly in {self.slowest or slow}")
        return found

    @property
    def faults(self) -> list[str]:
        return self.faults_naming("some parameter", "some parameter")


def start_chains(
    density: LabelDensity, effects: Effects, starts: Tensor, period: int, generator: torch.Generator
) -> GibbsChains:
    """Warmed-up chains. The parameters settle to each chain's labels first, to keep them apart."""
    labels, given = density.split(starts.repeat(CHAINS, 1)[:CHAINS])
    modes = effects.modes
    x = modes.replace(log_weights=0 * modes.log_weights).draw(CHAINS, generator)
    view = Standardised(density, labels, effects)
    x = x.where(view(x).isfinite()[:, None], effects.recall(labels, given))
    kernel = Kernel(modes, x, 1.0, math.pi, ACCEPTANCE_AIMS[0])
    if density.continuous:
        kernel = tuning.start_chains(view, modes, x, generator)
    chains = GibbsChains(effects, labels, kernel, 0 if effects.measured else period)
    return warmed(density, chains, WARM_ROUNDS, generator)


def warmed(
    density: LabelDensity, chains: GibbsChains, rounds: int, generator: torch.Generator
) -> GibbsChains:
    for _ in range(rounds):
        for _ in range(WARM_SWEEPS):
            chains = _advance(density, chains, generator)[0]
        if density.continuous:
            kernel = tuning.tune(chains.view(density), chains.kernel, WARM_WINDOWS, generator)
            chains = chains.replace(kernel=kernel)
    return chains


def _advance(
    density: LabelDensity, chains: GibbsChains, generator: torch.Generator
) -> tuple[GibbsChains, int]:
    """One sweep and one trajectory, and how many chains diverged in it."""
    sweep = _by_gradients if chains.period else _by_flips
    chains = chains.replace(labels=sweep(density, chains, generator))
    if not density.continuous:
        return chains, 0
    view, kernel = chains.view(density), chains.kernel
    move = advance(view, kernel, State.at(view, kernel.points), generator)
    kernel = kernel.replace(points=move.state.points)
    return chains.replace(kernel=kernel), int(move.divergent.sum())


def _leapt(
    density: LabelDensity, chains: GibbsChains, leaps: Leaps, generator: torch.Generator
) -> GibbsChains:
    points = leaps.sweep(chains.view(density).whole(chains.kernel.points), generator)
    labels, continuous = density.split(points)
    kernel = chains.kernel.replace(points=chains.effects.recall(labels, continuous))
    return chains.replace(labels=labels, kernel=kernel)


def _by_flips(density: LabelDensity, chains: GibbsChains, generator: torch.Generator) -> Tensor:
    labels, x, others = chains.labels.clone(), chains.kernel.points, density.levels - 1
    values, repeated = chains.view(density)(x), x.repeat(others, 1)
    offsets = torch.arange(1, others + 1, device=x.device).repeat_interleave(CHAINS)
    for row in range(density.count if others else 0):
        changed = labels.repeat(others, 1)
        changed[:, row] = (changed[:, row] + offsets) % density.levels
        table = torch.cat([values, Standardised(density, changed, chains.effects)(repeated)])
        table = table.view(-1, CHAINS).mT
        picks = draw_levels(table, generator)
        labels[:, row] = (labels[:, row] + picks) % density.levels
        values = table.gather(1, picks[:, None])[:, 0]
    return labels


def _by_gradients(density: LabelDensity, chains: GibbsChains, generator: torch.Generator) -> Tensor:
    """Propose each block from the gradient with its rows emptied, and test the proposal.

    Where the density is linear in the block, every proposal is accepted.
    """
    labels, x = chains.labels, chains.kernel.points
    values = density(density.join(labels, x))
    for first in range(chains.period):
        block = slice(first, None, chains.period)
        rows = density.one_hot(labels)
        rows[:, block] = 0
        table = density.at_rows(rows, x)[1][:, block]
        proposed = labels.clone()
        proposed[:, block] = draw_levels(table, generator)
        new = density(density.join(proposed, x))
        forward, back = (table.gather(2, k[:, block, None]).sum((1, 2)) for k in (proposed, labels))
        accepted = uniform(CHAINS, x, generator).log() < new - values - forward + back
        labels, values = proposed.where(accepted[:, None], labels), new.where(accepted, values)
    return labels


def run_chains(
    density: LabelDensity, chains: GibbsChains, draws: int, generator: torch.Generator
) -> GibbsRun:
    """Thin more and more until the diagnostics pass. A run that fails is the next one's burn-in."""
    length = math.ceil(max(draws, mcmc.FEWEST_DRAWS) / CHAINS)
    leaps = None
    while True:
        run = _run(density, chains, length, leaps, generator)
        chains = run.chains
        if leaps is None and run.shortfall > LARGEST_GROWTH and can_leap(density, chains.effects):
            leaps = Leaps(density, chains.effects)
            continue
        if run.divergent_share > mcmc.LARGEST_DIVERGENT_SHARE:
            stricter = [aim for aim in ACCEPTANCE_AIMS if aim > chains.kernel.aim]
            if not stricter:
                return run
            chains = chains.replace(kernel=chains.kernel.replace(aim=stricter[0]))
            chains = warmed(density, chains, 2, generator)
            continue
        # The first runs may still hold the transient, and so overstate what is needed.
        needed = chains.stride * run.shortfall
        hopeless = chains.stride > 1 and not needed < HOPELESS_OVERRUN * LONGEST_STRIDE
        if not run.faults or hopeless or chains.stride >= LONGEST_STRIDE:
            return run
        wanted = math.ceil(chains.stride * min(max(1.3 * run.shortfall, 1.5), LARGEST_GROWTH))
        chains = chains.replace(stride=min(wanted, LONGEST_STRIDE))


def _run(
    density: LabelDensity,
    chains: GibbsChains,
    length: int,
    leaps: Leaps | None,
    generator: torch.Generator,
) -> GibbsRun:
    kept, divergences = [], 0
    for _ in range(length):
        for _ in range(chains.stride):
            if leaps is not None:
                chains = _leapt(density, chains, leaps, generator)
            chains, diverged = _advance(density, chains, generator)
            divergences += diverged
        kept.append(chains.view(density).whole(chains.kernel.points))
    points, total = torch.stack(kept, dim=1), CHAINS * length

    # Ranks suit no column of ties, so a label is judged by the error of each level's share.
    errors = points.new_zeros(density.count)
    for level in range(1, density.levels + 1):
        hits = (points[..., : density.count] == level).double()
        errors = errors.maximum(hits.flatten(0, 1).var(0) / effective_size(hits))
    shortfall, rhat = 4 * LABEL_SHARE * total * float(errors.max()), 1.0
    slowest = f"{density.spec.name}[{int(errors.argmax()) + 1}]"
    if density.continuous:
        ess, rhats = rank_diagnostics(points[..., density.count :])
        rhat = float(rhats.max())
        if (slower := mcmc.EFFECTIVE_SHARE * total / float(ess.min())) > shortfall:
            shortfall, slowest = slower, ""
    return GibbsRun(points, chains, rhat, shortfall, slowest, divergences / total / chains.stride)
