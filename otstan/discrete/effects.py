"""How each label moves and stretches the continuous parameters, by Laplace approximations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otstan import rungs
from otstan.climb import Climb
from otstan.discrete.labels import Given, LabelDensity
from otstan.discrete.search import searched
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.records import Record
from otstan.search.gaussian import laplace
from otstan.search.start import Start, affine_rounds
from otstan.targets.ascent import ascend

# Each flip costs an optimisation. Beyond this many, a label is an observation's, and moves little.
MOST_FLIPS, MOST_DIMENSIONS = 256, 128
CLIMBS, ITERATIONS = 4, 100


@dataclass(frozen=True, eq=False)
class Effects(Record):
    """Additive effects about reference labels. With `shifts` empty, none was measured."""

    labels: Tensor
    """(1, labels)."""
    modes: Mixture
    """The continuous parameters given those labels."""
    log_masses: Tensor
    """(labels, levels), relative to the reference."""
    shifts: Tensor
    """(labels, levels, continuous)."""
    log_scales: Tensor

    def recall(self, labels: Tensor, continuous: Tensor) -> Tensor:
        """The inverse of `place`."""
        origin, log_scale = self.place(labels, torch.zeros_like(continuous))
        return (continuous - origin) / log_scale.exp()

    @property
    def measured(self) -> bool:
        return bool(self.shifts.numel())

    def place(self, labels: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Carry points from the reference labels to these; also the log of each stretch."""
        if not self.measured:
            return x, torch.zeros_like(x)
        rows = torch.arange(labels.shape[1], device=labels.device)
        center, log_scale = self.modes.parts[0].center, self.log_scales[rows, labels].sum(1)
        return center + self.shifts[rows, labels].sum(1) + (x - center) * log_scale.exp(), log_scale


def flipped(density: LabelDensity, point: Tensor) -> Tensor:
    """The (labels, levels) log densities with one label changed at a time."""
    tables = []
    for row in range(density.count):
        changed = point.repeat(density.levels, 1)
        changed[:, row] = torch.arange(1, density.levels + 1)
        tables.append(density(changed))
    return torch.stack(tables)


def measure_effects(job: Job, density: LabelDensity, point: Tensor) -> tuple[Effects, Start]:
    """Climb from `point` towards likely labels: the effects there, and the search for modes."""
    labels, continuous = density.split(point[None])
    flips = density.count * (density.levels - 1)
    affordable = flips <= MOST_FLIPS and 0 < density.continuous <= MOST_DIMENSIONS
    for _ in range(CLIMBS):
        start = _searched(job, density, labels, continuous)
        modes = Mixture(tuple(start.gaussians), point.new_tensor(start.log_masses).log_softmax(0))
        continuous = modes.parts[0].center[None]
        if affordable and (measured := _by_laplace(density, labels, modes)):
            effects = measured
        else:
            nothing = point.new_zeros(0)
            table = flipped(density, density.join(labels, continuous)[0]).nan_to_num()
            effects = Effects(labels, modes, table, nothing, nothing)
        labels = effects.log_masses.argmax(1)[None]
        continuous = effects.place(labels, continuous)[0]
        if labels.equal(effects.labels) or not density(density.join(labels, continuous)).isfinite():
            break
    return effects, start


def _searched(job: Job, density: LabelDensity, labels: Tensor, hint: Tensor) -> Start:
    if not density.continuous:
        return Start([TransportMap.gaussian(hint[0], hint.new_zeros(0, 0))], [0.0])
    # The chains move in the program's own coordinates, so a conditional map can only scout.
    inner = replace(Given(density, labels).job(job), nests=False)
    rungs.scout(climb := Climb(inner))
    start = searched(climb, hint)
    parts = list(start.gaussians)
    if parts[0].scale.ndim == 1:
        *_, parts[0] = parts[0], *affine_rounds(inner, parts[0])
    return replace(start, gaussians=parts)


def _by_laplace(density: LabelDensity, labels: Tensor, modes: Mixture) -> Effects | None:
    base = modes.parts[0]
    reference = nearest_peak(Given(density, labels), base)
    if reference is None:
        return None
    shifts = base.center.new_zeros(density.count, density.levels, base.dim)
    log_scales, log_masses = torch.zeros_like(shifts), torch.zeros_like(shifts[..., 0])
    for row, level in (1 - density.one_hot(labels[0])).nonzero().tolist():
        changed = labels.clone()
        changed[0, row] = level
        found = nearest_peak(Given(density, changed), base)
        if found is None:
            both = density.join(torch.cat([changed, labels]), base.center.expand(2, -1))
            log_masses[row, level] = -density(both).diff()[0].nan_to_num(math.inf)
        else:
            after, before = found[1], reference[1]
            log_masses[row, level] = found[0] - reference[0]
            shifts[row, level] = after.center - before.center
            log_scales[row, level] = (after.widths() / before.widths()).log()
    return Effects(labels, modes, log_masses, shifts, log_scales)


def nearest_peak(view: Given, guess: TransportMap) -> tuple[Tensor, TransportMap] | None:
    """The log mass and the Gaussian of the nearest peak, if there is one."""
    point, factor = guess.center, guess.scale
    # A label may change a scale a thousandfold, so the second pass starts from the first's.
    for _ in range(2):
        run = ascend(view, point[None], ITERATIONS, factor @ factor.mT)
        point = run.points[0]
        factor, peaked = laplace(view, point, factor)
    if not (peaked and run.arrived[0]):
        return None
    return run.values[0] + factor.diagonal().log().sum(), TransportMap.gaussian(point, factor)
