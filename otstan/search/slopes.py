"""Why no start will do, where the density is finite and only its gradient is not."""

from __future__ import annotations

from collections import Counter

import numpy as np
from torch import Tensor

from otstan.targets.density import Density
from otstan.targets.layout import variable_of

NAMED = 5


def about_gradient(density: Density, starts: Tensor) -> str:
    """A message for starts that all failed. It is empty if the density itself fails at them."""
    starts = starts[: int(min(len(starts), max(density.allowance - 1, 0)))]
    finite = starts[density(starts).isfinite()] if len(starts) else starts
    if not len(finite):
        return ""
    names = _culprits(density, finite[:1])
    more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
    which = f" with respect to {', '.join(names[:NAMED])}{more}" if names else ""
    where = "every starting point" + " that has any density" * (len(finite) < len(starts))
    return (
        f"The log density is finite, but its gradient{which} is NaN or infinite at {where}. Look "
        "for a function that is used where it has no derivative, such as a root, a power or a "
        "distance at zero, or for an infinity in a term that is then dropped."
    )


def _culprits(density: Density, point: Tensor) -> list[str]:
    """The parameters that move with the coordinates whose derivatives fail."""
    # `evaluate` would put zeros in the whole of a failed row.
    gradient = density._evaluate(point, True)[1]
    assert gradient is not None
    layout, failed = density.layout, ~gradient.isfinite()
    # Unequal steps, since equal ones may cancel in an element of a constrained type.
    steps = failed * failed.cumsum(1).to(point).rsqrt().nan_to_num(posinf=0)
    here, there = (
        density.outputs(x, 0, generated=False)[0, : layout.parameter_count]
        for x in (point, point + steps)
    )
    moved = [layout.columns[c] for c in np.flatnonzero(abs(here - there) > 0)]
    counts = Counter(map(variable_of, moved))
    whole = {name for name, count in counts.items() if count == len(layout.select(name))}
    return list(dict.fromkeys(variable_of(n) if variable_of(n) in whole else n for n in moved))
