"""The first convex potential: ridge units added to a quadratic without changing its moments."""

from __future__ import annotations

import torch

from otstan.maps.continuous import standard_normal
from otstan.maps.matching import DENSE_LIMIT
from otstan.options import Convex
from otstan.potentials.quadratic import LowRank, Quadratic, QuadraticForm
from otstan.potentials.ridge import Ridge

DEFAULT_ACTIVATIONS = ("tanh", "squareplus")
# Scale and location interact through two units for each dimension; a third speeds training.
# The cap keeps the determinant's matrix small in many dimensions.
FEWEST_UNITS, UNITS_PER_DIMENSION, MOST_UNITS = 16, 3, 48
# A natural-gradient step solves a system of this size, so beyond it first-order steps are quicker.
MOST_PARAMETERS = 1000
# Short directions make units that are nearly cubic over the bulk, as most posteriors' errors
# are. Every third is longer, for sharper features.
DIRECTION_LENGTHS = (0.35, 0.35, 1.0)
# The share of the quadratic's curvature that is handed to the units. Units only add curvature,
# so this is the room that they have to narrow the map. A low-rank form cannot hand any over.
CURVATURE_SHARE, LOW_RANK_SHARE = 0.6, 0.02
MOMENT_PAIRS = 256


def parameter_count(dim: int, units: int) -> int:
    return dim * (dim + 3) // 2 + units * (dim + 2)


def unit_count(dim: int, family: Convex, parameters: int = MOST_PARAMETERS) -> int:
    """As many as the dimension asks for, or fewer if that keeps the natural gradient in reach."""
    room = (parameters - parameter_count(dim, 0)) // (dim + 2)
    most = room if room >= max(FEWEST_UNITS, dim) else MOST_UNITS
    return (
        family.units or min(most, MOST_UNITS, max(FEWEST_UNITS, UNITS_PER_DIMENSION * dim)) // 2 * 2
    )


def doubled(potential: Ridge, generator: torch.Generator) -> Ridge:
    """Twice the units, with nearly the same map."""
    more = with_units(potential.base, Convex(units=len(potential.gains)), generator)
    joined = (
        torch.cat([getattr(potential, name), getattr(more, name)])
        for name in ("directions", "offsets", "gains")
    )
    directions, offsets, gains = joined
    return Ridge(more.base, directions, offsets, gains, potential.activations + more.activations)


def with_units(base: QuadraticForm, family: Convex, generator: torch.Generator) -> Ridge:
    dim, device = len(base.shift), base.shift.device
    count = unit_count(dim, family)
    directions = standard_normal(count, dim, generator).to(device)
    if isinstance(base, Quadratic):
        directions = directions @ base.factor.tril().mT
    lengths = directions.new_tensor(DIRECTION_LENGTHS).repeat(count)[:count]
    directions = directions * (lengths / directions.norm(dim=1))[:, None]
    offsets = standard_normal(count, 1, generator)[:, 0].to(device)
    gains = (base.solve(directions) * directions).sum(1).rsqrt()
    activations = (family.activation,) if family.activation else DEFAULT_ACTIVATIONS
    ridge = Ridge(base, directions, offsets, gains, activations)

    half = standard_normal(MOMENT_PAIRS, dim, generator).to(device)
    first, second = (
        item.mean(1) for item in ridge.slopes(ridge.arguments(torch.cat([half, -half])))
    )
    roots = (gains * second.sqrt())[:, None] * directions
    largest = torch.linalg.eigvalsh(base.solve(roots) @ roots.mT)[-1]
    share = (
        LOW_RANK_SHARE if isinstance(base, LowRank) or dim > DENSE_LIMIT else CURVATURE_SHARE
    ) / largest
    base = base.replace(shift=base.shift - share * (gains.square() * first) @ directions)
    if isinstance(base, Quadratic):
        rest = base.matrix() - share * roots.mT @ roots
        base = base.replace(factor=torch.linalg.cholesky_ex(rest).L)
    return ridge.replace(base=base, gains=gains * share.sqrt())
