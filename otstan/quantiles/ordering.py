"""The center-outward order of a posterior, or of one of its marginals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.errors import ArgumentError, OtstanError, warn
from otstan.maps.continuous import Map, TransportMap
from otstan.quantiles.levels import Array, Levels
from otstan.quantiles.names import unconstrained
from otstan.targets.density import Density

# A point is central if the 99% region holds it, and in a void if 99.8% of the draws have more
# density. A batch of exact draws may hold a few such points, but no deep one and not 1% of them.
CENTRAL_RANK, VOID_SHARE, DEEP_NATS, NOTABLE_SHARE = 0.99, 0.002, 7.0, 0.01
VOID_DRAWS = 2000
# A curve is traced at this many points, which are then respaced by arc length.
TRACED_POINTS, RESPACINGS = 2048, 3


def void_below(log_densities: Tensor) -> float:
    return float(np.quantile(log_densities.numpy(force=True), VOID_SHARE))


@dataclass(frozen=True)
class Ordering(ABC):
    """A map with its levels. Rows are constrained values of `columns`; points are the map's."""

    density: Density
    columns: list[int]
    map: Map
    levels: Levels
    void: float
    """The log density below which there is almost none."""

    @abstractmethod
    def encode(self, rows: Array) -> Tensor:
        """Points from rows; an error if one is not strictly inside the support."""

    @abstractmethod
    def decode(self, points: Tensor) -> Array:
        """Rows from points."""

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """Up to a constant."""

    def radii(self, points: Tensor) -> Array:
        return self.map.inverse(points).norm(dim=1).numpy(force=True)

    def locate(self, rows: Array) -> tuple[Array, Array]:
        """Each row's reference point and its radius, with a warning about central voids."""
        points = self.encode(rows)
        heights = self.log_density(points).numpy(force=True)
        x = self.map.inverse(points).numpy(force=True)
        with np.errstate(over="ignore"):
            radii = np.linalg.norm(x, axis=1)
        if not np.isfinite(radii).all():
            raise ArgumentError("A value is too far from the posterior for floating point.")
        central = self.levels.rank(radii) < CENTRAL_RANK
        if np.isneginf(heights[central]).any():
            first = int(np.flatnonzero(central & np.isneginf(heights))[0])
            cause = self.density.last_failure(points[first])
            raise ArgumentError(
                f"A value is outside the posterior's support: it has no density. {cause}".strip()
            )
        depths = self.void - heights[central]
        count = int((depths > 0).sum())
        if count > NOTABLE_SHARE * len(rows) or (depths > DEEP_NATS).any():
            which = "The point is" if len(rows) == 1 else f"{count:,} of the points are"
            warn(
                f"{which} central but of almost no density, as between modes. A rank measures "
                "centrality, not plausibility: do not read a large p-value as support."
            )
        return x, radii

    def contour(self, level: float, count: int) -> Tensor:
        """The closed image of a circle."""
        radius = self.levels.radius(level)
        return self._traced(lambda t: radius * _unit(2 * math.pi * t), count)

    def ray(self, angle: float, level: float, count: int) -> Tensor:
        """The image of a radius, from the centre to the contour of `level`."""
        end = self.levels.radius(level) * _unit(np.array([angle]))
        return self._traced(lambda t: t[:, None] * end, count)

    def _traced(self, curve: Callable[[Array], Array], count: int) -> Tensor:
        """Evenly spaced points, even where a short arc is stretched across a gap between modes."""
        t = np.linspace(0, 1, TRACED_POINTS)
        for size in [TRACED_POINTS] * RESPACINGS + [count]:
            z = self.map.forward(torch.from_numpy(curve(t)))
            z = self.map.whiten(z) if isinstance(self.map, TransportMap) else z / z.std(0)
            length = np.append(0, z.diff(dim=0).norm(dim=1).cumsum(0).numpy(force=True))
            t = np.interp(np.linspace(0, length[-1], size), length, t)
        return self.map.forward(torch.from_numpy(curve(t)))


def _unit(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Joint(Ordering):
    """All the parameters, through the fit's own map."""

    def encode(self, rows: Array) -> Tensor:
        return unconstrained(self.density, rows).to(self.map.device)

    def decode(self, points: Tensor) -> Array:
        return self.density.outputs(points, 0, generated=False)[:, self.columns]

    def log_density(self, points: Tensor) -> Tensor:
        try:
            return self.density(points)
        except OtstanError:
            # A loaded fit may lack its model.
            return self.map.log_prob(points)
