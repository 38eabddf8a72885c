"""A map's log density at fixed points, and its closed-form derivatives by the parameters.

Training reads these many times, so the points are on the last axis, where products vectorise best.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.potentials.quadratic import Quadratic
from otstan.potentials.ridge import Ridge

# The quadratic's factor keeps this share of the size that it has with all the units' curvature.
# Training can drive it to zero, and the inverse of a far point then lies too far out to find.
LEAST_QUADRATIC = 0.02
# A Newton step moves no coordinate by more than this, and this share of its size.
LONGEST_STEP, LONGEST_SHARE = 1.0, 0.5


def lower_entries(like: Tensor) -> tuple[Tensor, Tensor]:
    """Row and column indices of a d × d lower triangle, for the last axis of `like`."""
    rows, columns = torch.tril_indices(like.shape[-1], like.shape[-1], device=like.device)
    return rows, columns


@dataclass(frozen=True)
class Reading:
    """A potential's derivatives at points x that it sends near to z. Both are (d, n)."""

    potential: Ridge
    x: Tensor
    z: Tensor
    slopes: tuple[Tensor, Tensor, Tensor]
    """F′, F″ and F‴, each (m, n)."""
    inverse: Tensor
    """H⁻¹, (d, d, n)."""
    leverage: Tensor
    """aᵀH⁻¹a, (m, n)."""
    bend: Tensor
    """∇ log det H."""
    step: Tensor
    """Newton's, towards the x that is sent to z."""
    log_q: Tensor
    """The map's log density at z, but for a constant and a term in the step's square."""

    @classmethod
    def at(cls, potential: Ridge, x: Tensor, z: Tensor) -> Reading:
        a, weights = potential.directions, potential.gains.square()[:, None]
        arguments, matrix = potential.arguments(x.mT), potential.base.matrix()
        first, second = potential.slopes(arguments)
        third = potential.each(lambda activation: activation.bend, arguments, first, second)
        outer, weighted = (a[:, :, None] * a[:, None]).flatten(1), (weights * a).mT
        hessians = torch.addmm(matrix.view(-1, 1), (weights * outer).mT, second)
        inverse, log_det = _inverted(hessians.view(*matrix.shape, -1))
        leverage = outer @ hessians
        bend = weighted @ (third * leverage)
        residual = (z - potential.base.shift[:, None]).addmm_(matrix, x, alpha=-1)
        step = _limited((inverse * residual.addmm_(weighted, first, alpha=-1)).sum(1), x)
        log_q = (x + step).square_().mul_(-0.5).addcmul_(bend, step, value=-1).sum(0) - log_det
        return cls(potential, x, z, (first, second, third), inverse, leverage, bend, step, log_q)

    def under(self, potential: Ridge) -> Reading:
        """For a potential near this one. The first step towards its x needs no new Hessian."""
        x = self.x + self.step
        residual = self.z - potential.gradient(x.mT).mT
        return Reading.at(potential, x + _limited((self.inverse * residual).sum(1), x), self.z)

    def refined(self) -> Reading:
        return Reading.at(self.potential, self.x + self.step, self.z)

    def scores(self) -> Tensor:
        """∂ log q(z) / ∂θ, as (parameters, n), in single precision.

        log q = log φ(x) - log det H, and holding z fixed moves x by -H⁻¹ ∂∇u. With
        v = H⁻¹(x + ∇ log det H), the score is therefore v · ∂∇u - tr(H⁻¹ ∂H). The parameters come
        in the order that `moved` reads.
        """
        potential, base = self.potential, self.potential.base
        assert isinstance(base, Quadratic)
        a, gains = potential.directions.float(), potential.gains.float()[:, None]
        x, inverse, leverage = self.x.float(), self.inverse.float(), self.leverage.float()
        first, second, third = (item.float() for item in self.slopes)
        (units, dim), count, c = a.shape, x.shape[1], base.factor.tril().float().mT
        rows, columns = lower_entries(c)
        table = x.new_empty(dim + len(rows) + units * (dim + 2), count)
        sizes = [dim, len(rows), units * dim, units, units]
        v, by_factor, by_direction, by_offset, by_gain = table.split(sizes)

        torch.sum(inverse * (x + self.bend.float()), 1, out=v)
        along, weights = a @ v, gains.square()
        torch.mul((first * along).addcmul_(second, leverage, value=-1), 2 * gains, out=by_gain)
        torch.mul(along.mul_(second).addcmul_(third, leverage, value=-1), weights, out=by_offset)
        torch.mm(a, inverse.view(dim, -1), out=by_direction.view(units, -1))
        by_direction = by_direction.view(units, dim, count).mul_((-2 * weights * second)[:, None])
        by_direction.addcmul_(by_offset[:, None], x).addcmul_((weights * first)[:, None], v)
        turned = (-2 * c @ inverse.view(dim, -1)).view(dim, dim, count)
        turned.addcmul_((c @ x)[:, None], v).addcmul_((c @ v)[:, None], x)
        torch.index_select(turned.flatten(0, 1), 0, columns * dim + rows, out=by_factor)
        return table


def scores(potential: Ridge, x: Tensor) -> Tensor:
    """`Reading.scores` where these (n, d) points are sent."""
    return Reading.at(potential, x.mT.contiguous(), potential.gradient(x).mT).scores()


def _limited(step: Tensor, x: Tensor) -> Tensor:
    """With no line search, a step from a flat stretch of the gradient must not run away."""
    limit = x.abs().mul_(LONGEST_SHARE).add_(LONGEST_STEP)
    return step.mul_(limit.div_(step.abs()).amin(0).clamp_(max=1))


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Positive definite (d, d, n) matrices inverted in place by sweeps, and their log determinants.

    LAPACK takes them one at a time, which for small ones is several times slower.
    """
    pivots = torch.empty_like(matrices[0])
    lines = zip(matrices, matrices.unbind(1), pivots, strict=True)
    for k, (row, column, pivot) in enumerate(lines):
        kept = column.clone()
        pivot.copy_(kept[k])
        column.zero_()
        row[k] = 1
        scaled = row / pivot
        matrices.addcmul_(kept[:, None], scaled, value=-1)
        row.copy_(scaled)
    return matrices, pivots.log_().sum(0)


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
