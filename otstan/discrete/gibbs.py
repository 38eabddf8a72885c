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
from otstan.mcmc import runner, tuning
from otstan.mcmc.kernel import Kernel
from otstan.mcmc.tuning import ACCEPTANCE_AIMS
from otstan.records import Record

CHAINS = 32
# Each round of warm-up has so many sweeps, and then these windows of HMC tuning.
WARM_ROUNDS, WARM_WINDOWS = (15, 15, 15, 15), (10, 15)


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

    def view(self, density: LabelDensity) -> Standardised:
        return Standardised(density, self.labels, self.effects)


class Gibbs(runner.Chains):
    """Each step is a sweep over the labels, and then a trajectory given them."""

    moves = "Gibbs sweeps, with Hamiltonian Monte Carlo for any other parameters"

    def __init__(
        self, owner: LabelDensity, record: GibbsChains, generator: torch.Generator
    ) -> None:
        super().__init__(owner, record.kernel, generator)
        self.owner, self._record, self.labels = owner, record, owner.count
        self.leaps: Leaps | None = None

    @property
    def record(self) -> GibbsChains:
        return self._record.replace(kernel=self.kernel)

    def view(self) -> Standardised:
        return self._record.view(self.owner)

    def step(self) -> tuple[int, int]:
        owner, record = self.owner, self.record
        if self.leaps is not None:
            labels, continuous = owner.split(self.leaps.sweep(self.read()[0], self.generator))
            self.kernel = self.kernel.replace(points=record.effects.recall(labels, continuous))
            record = self.record.replace(labels=labels)
        sweep = _by_gradients if record.period else _by_flips
        self._record, self.state = record.replace(labels=sweep(owner, record, self.generator)), None
        return super().step() if owner.continuous else (0, 0)

    def read(self) -> tuple[Tensor, ...]:
        return (self.view().whole(self.kernel.points),)

    def warm_up(self, windows: tuple[int, ...]) -> None:
        for sweeps in windows:
            for _ in range(sweeps):
                self.step()
            if self.owner.continuous:
                self.kernel = tuning.tune(self.view(), self.kernel, WARM_WINDOWS, self.generator)

    def hasten(self) -> bool:
        if ready := self.leaps is None and can_leap(self.owner, self._record.effects):
            self.leaps = Leaps(self.owner, self._record.effects)
        return ready


def start_chains(
    density: LabelDensity,
    effects: Effects,
    starts: Tensor,
    period: int,
    generator: torch.Generator,
    scattered: Tensor | None,
) -> GibbsChains:
    """The parameters settle to each chain's labels first, to keep them apart."""
    labels, given = density.split(starts.repeat(CHAINS, 1)[:CHAINS])
    modes = effects.modes
    x = modes.replace(log_weights=0 * modes.log_weights).draw(CHAINS, generator)
    if scattered is not None:
        # Every other chain, so that any modes keep theirs.
        order = torch.randperm(len(scattered), generator=generator).repeat(CHAINS)
        x[::2] = scattered[order[: CHAINS // 2]]
    view = Standardised(density, labels, effects)
    x = x.where(view(x).isfinite()[:, None], effects.recall(labels, given))
    kernel = Kernel(modes, x, 1.0, math.pi, ACCEPTANCE_AIMS[0])
    if density.continuous:
        kernel = tuning.start_chains(view, modes, x, generator)
    return GibbsChains(effects, labels, kernel, 0 if effects.measured else period)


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
