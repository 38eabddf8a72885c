"""What each unconstrained coordinate stands for: its name, its bounds and its special places."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from otstan.stan.priors import MIXING, mixed_priors
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

Array = NDArray[np.float64]

# A transform is read here, among Stan's usual starts, where no transformed parameter is costly.
KNOTS = np.array([-0.75, -0.25, 0.25, 0.75])
# Equal steps move a parameter equally, or by a constant factor, unless it has two bounds.
BENT = 1e-4
# Beyond these sizes a value's square or cube is lost, and a density with it.
TINY, HUGE = 1e-100, 1e100
NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Axis:
    index: int
    column: int
    """The first parameter that this coordinate moves."""
    levels: Array
    """That parameter at `KNOTS`."""

    @property
    def bounded(self) -> bool:
        first, middle, last = np.diff(self.levels)
        return bool(middle**2 > (1 + BENT) * abs(first * last))

    def places(self, values: Array) -> Array:
        """Where the parameter takes these values; not finite for those outside its bounds."""
        (a, b, c), (u, v, w) = self.levels[:3], np.exp(KNOTS[:3])
        if (abs(self.levels[1:] - self.levels[:-1] - (b - a)) <= BENT * abs(b - a)).all():
            return KNOTS[1] + (values - b) / (b - a) * (KNOTS[1] - KNOTS[0])
        # With bounds it is a Möbius function of exp(coordinate), which keeps cross-ratios.
        left, right = (values - a) * (b - c) * (v - u), (values - c) * (b - a) * (v - w)
        return np.log((left * w - right * u) / (left - right))


def _parameters(density: Density, points: Tensor) -> Array:
    return density.outputs(points, 0, generated=False)[:, : density.layout.parameter_count]


def read_axes(density: Density, center: Tensor, indices: list[int]) -> list[Axis]:
    points = center.repeat(len(indices), len(KNOTS), 1)
    for row, index in enumerate(indices):
        points[row, :, index] = center.new_tensor(KNOTS)
    values = _parameters(density, points.flatten(0, 1)).reshape(len(indices), len(KNOTS), -1)
    columns = (abs(values[:, 0] - values[:, -1]) > 0).argmax(1).tolist()
    return [Axis(i, c, own[:, c]) for i, c, own in zip(indices, columns, values, strict=True)]


def named_values(density: Density) -> Array:
    """Zero, one, and the single numbers in a Stan program and its data, with either sign."""
    model = density.source
    program, data = getattr(model, "program", None), getattr(model, "data", {})
    written = NUMBER.findall(program.source) if program else []
    given = [value for value in data.values() if np.isscalar(value) and np.isrealobj(value)]
    values = np.array([0, 1, *written, *given], dtype=float)
    return np.unique([values, -values])


def mixes(density: Density) -> bool:
    """Whether a Stan program adds densities, which can put a mode where nothing hints at one."""
    program = getattr(density.source, "program", None)
    return bool(program and MIXING.search(program.text))


def with_mixed_priors(density: Density, axes: list[Axis]) -> list[int]:
    """Those of these coordinates whose prior in a Stan program may be a mixture."""
    model: Any = density.source
    names = mixed_priors(model.program, model.data) if mixes(model) else set()
    return [a.index for a in axes if variable_of(density.layout.columns[a.column]) in names]


def rounds_off(density: Density, axis: Axis, point: Tensor, side: float) -> bool:
    """Whether the parameter is at its bound at `point`, as far as floating point can tell."""
    if density.blurred(point[None]):
        return True
    points = point.repeat(2, 1)
    points[1, axis.index] += side
    here, beyond = _parameters(density, points)[:, axis.column].tolist()
    return abs(here) > HUGE or abs(beyond - here) <= TINY + 4 * np.spacing(abs(here))
