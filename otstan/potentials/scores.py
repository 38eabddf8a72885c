"""Closed-form derivatives of a map's log density with respect to its parameters."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.potentials.quadratic import Quadratic, identity
from otstan.potentials.ridge import Ridge

# The quadratic's factor keeps this share of the size that it has with all the units' curvature.
# Training can drive it to zero, and the inverse of a far point then lies too far out to find.
LEAST_QUADRATIC = 0.02


def lower_entries(like: Tensor) -> tuple[Tensor, Tensor]:
    """Row and column indices of a d × d lower triangle, for the last axis of `like`."""
    rows, columns = torch.tril_indices(like.shape[-1], like.shape[-1], device=like.device)
    return rows, columns


def scores(potential: Ridge, x: Tensor) -> Tensor:
    """∂ log q(z) / ∂θ at the fixed points z = ∇u(x), as (parameters, n), in single precision.

    log q = log φ(x) - log det H, and holding z fixed moves x by -H⁻¹ ∂∇u. With
    v = H⁻¹(x + ∇ log det H), the score is therefore v · ∂∇u - tr(H⁻¹ ∂H). The parameters come
    in the order that `moved` reads.
    """
    base = potential.base
    assert isinstance(base, Quadratic)
    arguments = potential.arguments(x)
    first, second = potential.slopes(arguments)
    third = potential.each(lambda activation: activation.bend, arguments, first, second)
    factor = torch.linalg.cholesky_ex(potential.curvature(second)).L
    root = torch.linalg.solve_triangular(factor, identity(x), upper=False).float()

    # From here the points are on the last axis, where products vectorise best.
    inverse = (root.mT @ root).permute(1, 2, 0).contiguous()
    a, gains, c = potential.directions.float(), potential.gains.float(), base.factor.tril().float()
    x, first, second, third = (
        x.mT.float().contiguous(),
        first.float(),
        second.float(),
        third.float(),
    )
    dim, count = x.shape
    weights = gains.square()[:, None]
    solved = (a @ inverse.view(dim, -1)).view(-1, dim, count)
    leverage = (solved * a[:, :, None]).sum(1)
    v = (inverse * (x + a.mT @ (weights * third * leverage))).sum(1)
    along = a @ v

    by_gain = 2 * gains[:, None] * (first * along - second * leverage)
    by_offset = weights * (second * along - third * leverage)
    by_direction = solved.mul_((-2 * weights * second)[:, None])
    by_direction.addcmul_(by_offset[:, None], x).addcmul_((weights * first)[:, None], v)
    rows, columns = lower_entries(c)
    turned = (c.mT @ inverse.view(dim, -1)).view(dim, dim, count)
    by_factor = v[rows] * (c.mT @ x)[columns] + x[rows] * (c.mT @ v)[columns]
    by_factor -= 2 * turned[columns, rows]
    return torch.cat([v, by_factor, by_direction.flatten(0, 1), by_offset, by_gain])


def moved(potential: Ridge, step: Tensor) -> Ridge:
    """The potential after adding `step` to its parameters."""
    base = potential.base
    assert isinstance(base, Quadratic)
    units, dim = potential.directions.shape
    rows, columns = lower_entries(base.shift)
    shift, factor, directions, offsets, gains = step.split(
        [dim, len(rows), units * dim, units, units]
    )
    directions, gains = potential.directions + directions.view(units, dim), potential.gains + gains
    factor = base.factor.index_put((rows, columns), factor, True)
    roots = torch.cat([factor.tril().mT, gains[:, None] * directions])
    least = LEAST_QUADRATIC * torch.linalg.cholesky_ex(roots.mT @ roots).L.diagonal()
    diagonal = factor.diagonal()
    diagonal.copy_(diagonal.abs().fmax(least).copysign(diagonal))
    base = Quadratic(base.shift + shift, factor)
    return Ridge(base, directions, potential.offsets + offsets, gains, potential.activations)
