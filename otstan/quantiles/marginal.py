"""The order of a marginal. It has no density, so its map is fitted to draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from otstan.errors import ArgumentError
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.quantiles.clusters import fit_mixture, mode_labels
from otstan.quantiles.levels import Array, Levels
from otstan.quantiles.likelihood import map_of_draws
from otstan.quantiles.margins import Margins
from otstan.quantiles.names import Coordinates
from otstan.quantiles.ordering import VOID_DRAWS, Ordering, void_below
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

MIXTURE_DRAWS, FEWEST_PARTS, PARTS_PER_MODE = 4000, 6, 2
# In more dimensions a map fits its own draws' noise, so others must set its levels.
LARGEST_REUSING_DIMENSION = 10
DRAWS_PER_DIMENSION = 20
# More draws than this at one value, or on an edge, are an atom and not an accident.
LARGEST_ATOM = 0.01
# Columns determine each other if some combination of them keeps less than this of their sd.
DETERMINED = 1e-6


@dataclass(frozen=True)
class Marginal(Ordering):
    coordinates: Coordinates
    margins: Margins
    stand_in: Mixture
    """A density for the draws, before `margins`."""

    def encode(self, rows: Array) -> Tensor:
        self.coordinates.check(rows)
        return torch.from_numpy(self.margins.encode(self.coordinates.encode(rows)))

    def decode(self, points: Tensor) -> Array:
        return self.coordinates.decode(self.margins.decode(points.numpy()))

    def log_density(self, points: Tensor) -> Tensor:
        return self.stand_in.log_prob(torch.from_numpy(self.margins.decode(points.numpy())))


def fit_marginal(
    density: Density, columns: list[int], values: Array, modes: int, seed: int, *, by_type: bool
) -> Marginal:
    """`values` are exact draws of every column, and `modes` counts the whole posterior's."""
    names = [density.layout.columns[column] for column in columns]
    coordinates = Coordinates.of(density, columns, values[0], by_type)
    rows = values[np.isfinite(values[:, columns]).all(1)][:, columns]
    if len(rows) < DRAWS_PER_DIMENSION * (len(columns) + 1):
        raise ArgumentError(f"{len(rows):,} usable draws are too few for a map of {names[0]}, ….")
    for place in coordinates.single:
        copies = np.unique(rows[:, place], return_counts=True)[1].max()
        integer = variable_of(names[place]) in density.layout.integers
        if integer or copies > max(1, LARGEST_ATOM * len(rows)):
            raise ArgumentError(
                f"'{names[place]}' is discrete or constant, so it has no center-outward order. "
                "Leave it out, or use simultaneous_intervals()."
            )
    free = coordinates.encode(rows)
    free = free[np.isfinite(free).all(1)]
    dim, generator = free.shape[1], torch.Generator().manual_seed(seed)
    # MCMC draws come in order, and the map is trained on the first few.
    free = free[torch.randperm(len(free), generator=generator).numpy()]
    margins = Margins.normalising(free)
    # Ranks show any monotone function of one column, and values a linear function of several.
    for table in (
        rows[:, coordinates.single],
        free[:MIXTURE_DRAWS].argsort(0, kind="stable").argsort(0),
    ):
        _check_independent(table, names)

    some = torch.from_numpy(free[:MIXTURE_DRAWS])
    stand_in = fit_mixture(some, max(FEWEST_PARTS, PARTS_PER_MODE * modes), generator)
    split = len(free) if dim <= LARGEST_REUSING_DIMENSION else len(free) // 3
    training, checking = free[:split], free[split:] if split < len(free) else free
    labels = mode_labels(stand_in, torch.from_numpy(training))
    labels = labels.unique(return_inverse=True)[1] * (dim > 1)
    if labels.any():
        # Normal scores would close the gaps between modes, and contours would then cross them.
        margins = Margins.identity(dim)
    scores = torch.from_numpy(margins.encode(training))
    transport = TransportMap.gaussian(scores.new_zeros(1), scores.new_ones(1, 1))
    if dim > 1:
        transport = map_of_draws(scores, labels, stand_in, generator)
    void = void_below(stand_in.log_prob(torch.from_numpy(free[-VOID_DRAWS:])))
    result = Marginal(
        density, columns, transport, Levels.chi(dim), void, coordinates, margins, stand_in
    )
    radii = result.radii(torch.from_numpy(margins.encode(checking)))
    return replace(result, levels=Levels.calibrated(dim, radii))


def _check_independent(table: Array, names: list[str]) -> None:
    if table.shape[1] < 2:
        return
    centered = table[:MIXTURE_DRAWS] - table[:MIXTURE_DRAWS].mean(0)
    unexplained = np.linalg.svd(centered / np.linalg.norm(centered, axis=0), compute_uv=False)
    if not unexplained.min() > DETERMINED:
        variables = ", ".join(dict.fromkeys(map(variable_of, names)))
        raise ArgumentError(
            f"One chosen value of {variables} is determined by the others. Leave it out."
        )
