"""Points at which a parameter with an offset and a multiplier is lost in its offset's rounding.

Stan computes offset + multiplier · z, and the prior then subtracts the offset again. Where the
multiplier is tiny, z drops out. The density is flat in z there, and its integral is without bound.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from otstan.stan import parameters
from otstan.stan.engines import Instance
from otstan.stan.rows import Array

# A unit of z must move a value by this share of its size, which leaves z two digits.
RESOLUTION = 1e-14
# Only points with a coordinate of the multiplier beyond this are examined.
FAR = 8.0


@dataclass(frozen=True)
class Shifted:
    """A parameter with an offset, whose multiplier depends on other parameters."""

    instance: Instance
    columns: list[int]
    own: slice
    scales: list[int]
    """The coordinates that its multiplier depends on."""

    def blurred(self, points: Array) -> NDArray[np.bool_]:
        rows = abs(points[:, self.scales]).max(1) > FAR
        if rows.any():
            both = np.stack([points[rows]] * 2)
            both[1, :, self.own] += 1
            batch = self.instance.parameters_only()
            values = batch.constrain(both.reshape(-1, batch.dim), transformed=False)[0]
            here, moved = np.split(values[:, self.columns], 2)
            with np.errstate(all="ignore"):
                rows[rows.copy()] = (abs(moved - here) < RESOLUTION * abs(here)).any(1)
        return rows


def shifted(instance: Instance) -> list[Shifted]:
    declared = instance.recipe.program.declarations("parameters") if instance.recipe else ()
    affine = {d.name: d.multiplier for d in declared if d.offset and d.multiplier}
    if not affine:
        return []
    slices, found = parameters.unconstrained_slices(instance), []
    for name, multiplier in affine.items():
        used = (slices[word] for word in re.findall(r"\w+", multiplier) if word in slices)
        scales = [index for own in used for index in range(own.start, own.stop)]
        if scales and name in slices:
            found.append(Shifted(instance, instance.layout.select(name), slices[name], scales))
    return found
