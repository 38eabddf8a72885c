"""A division of the coordinates into globals and groups, and the shape of each group's density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar

import torch
from torch import Tensor

from otstan.maps.curves import bent, unbent
from otstan.maps.leaning import Leaning
from otstan.records import Record

# Up to this size, substitution by hand is quicker than a batch of calls to LAPACK.
SMALL_GROUP = 4

T = TypeVar("T")


def lasting(method: Callable[[Any], T]) -> cached_property[T]:
    """A cached property that autograd may use, though its first use was in inference mode."""
    return cached_property(torch.inference_mode(False)(method))


@dataclass(frozen=True, eq=False)
class Grouping(Record):
    """Locals are held as (n, groups, size), and smaller groups end in padding."""

    shared: Tensor
    """The coordinates of the globals."""
    members: Tensor
    """(groups, size) coordinates, with -1 for padding."""
    frame: Tensor | None = None
    """For coupled locals, which have no padding: its columns are the directions that they take."""
    loose: bool = False
    """Whether the groups are only nearly independent."""
    stretch: Tensor | None = None
    """(globals, locals). After the frame, the locals are multiplied by exp(globals · stretch)."""
    bridge: int = 0
    """The last this many groups have one member each, and the rest are independent only given
    those. They are the smaller factor of a crossed design, and its fixed effects."""
    leaning: Leaning | None = None
    """For coupled locals with several scales. It comes before the frame."""

    @lasting
    def real(self) -> Tensor:
        return self.members >= 0

    @lasting
    def local(self) -> Tensor:
        """The coordinates of the locals, group after group."""
        return self.members[self.real]

    @property
    def dim(self) -> int:
        return len(self.shared) + len(self.local)

    @cached_property
    def padded(self) -> bool:
        return len(self.local) < self.members.numel()

    @lasting
    def free(self) -> Tensor | None:
        """The members that are neither padding nor in the bridge. None if all are."""
        free = self.real.clone()
        free[len(free) - self.bridge :] = False
        return None if free.all() else free

    @property
    def separate(self) -> Tensor:
        """The members of the groups that are independent. There are none among coupled locals."""
        groups = self.members[: len(self.members) - self.bridge]
        return groups[:0] if self.loose or len(groups) == 1 else groups

    @lasting
    def _places(self) -> Tensor:
        return self.members.flatten().clamp(min=0)

    @lasting
    def _order(self) -> Tensor:
        places = torch.cat([self.shared, self.members.flatten()])
        return places.argsort()[len(places) - self.dim :]

    @lasting
    def _inverse_frame(self) -> Tensor | None:
        return None if self.frame is None else torch.linalg.inv(self.frame)

    @cached_property
    def _frame_log_det(self) -> float:
        return 0.0 if self.frame is None else float(torch.linalg.slogdet(self.frame).logabsdet)

    def log_det(self, shared: Tensor) -> Tensor | float:
        """Of `place`."""
        return self._frame_log_det + (0 if self.stretch is None else shared @ self.stretch.sum(1))

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The globals and the locals of (n, d) rows."""
        local = picked(rows, self._places).view(-1, *self.members.shape)
        return picked(rows, self.shared), local * self.real if self.padded else local

    def join(self, shared: Tensor, local: Tensor) -> Tensor:
        return picked(torch.cat([shared, local.flatten(1)], dim=1), self._order)

    def place(self, shared: Tensor, local: Tensor) -> Tensor:
        """Points, from the globals and the locals in their frame."""
        if self.leaning is not None:
            local = self.leaning.forward(shared, local.flatten(1))
        if self.frame is not None:
            local = (local.flatten(1) @ self.frame.mT) * self._factors(shared)
        return self.join(shared, local)

    def recall(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `place`."""
        shared, local = self.split(points)
        if self.frame is None:
            return shared, local
        flat = self._in_frame(shared, points)
        flat = flat if self.leaning is None else self.leaning.inverse(shared, flat)
        return shared, flat.view_as(local)

    def _in_frame(self, shared: Tensor, points: Tensor) -> Tensor:
        assert self._inverse_frame is not None
        return picked(points, self._places) / self._factors(shared) @ self._inverse_frame.mT

    def pull(self, points: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """Gradients at placed points, as those of the density before `place`."""
        by_shared, by_local = self.split(gradients)
        if self.frame is None:
            return by_shared, by_local
        shared, flat = picked(points, self.shared), by_local.flatten(1)
        if self.stretch is not None:
            by_logs = (picked(points, self._places) * flat).add_(1)
            by_shared = by_shared.addmm(by_logs, self.stretch.mT)
        flat = flat * self._factors(shared) @ self.frame
        if self.leaning is not None:
            by_gates, flat = self.leaning.pull(shared, self._in_frame(shared, points), flat)
            by_shared = by_shared + by_gates
        return by_shared, flat.view_as(by_local)

    def _factors(self, shared: Tensor) -> Tensor | float:
        return 1.0 if self.stretch is None else (shared @ self.stretch).exp()


@dataclass(frozen=True)
class Shapes:
    """For each of n values of the globals, every group's map: mean + factor⁻¹ · curve(x)."""

    mean: Tensor
    """(n, groups, size)."""
    factor: Tensor
    """(n, groups, size, size), upper triangular."""
    weights: Tensor | None = None
    """(resolution, n, groups, size), for the curves. None stands for straight lines."""
    shear: Tensor | None = None
    """(n, groups, size, bridge): what each local gains from the x of the bridge. Within the bridge
    it is strictly upper triangular, so it adds nothing to the determinant."""

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: Tensor | slice) -> Shapes:
        weights = None if self.weights is None else self.weights[:, rows]
        return Shapes(
            self.mean[rows],
            self.factor[rows],
            weights,
            None if self.shear is None else self.shear[rows],
        )

    @classmethod
    def join(cls, parts: Sequence[Shapes]) -> Shapes:
        if len(parts) == 1:
            return parts[0]
        weights = [part.weights for part in parts if part.weights is not None]
        shears = [part.shear for part in parts if part.shear is not None]
        return cls(
            torch.cat([part.mean for part in parts]),
            torch.cat([part.factor for part in parts]),
            torch.cat(weights, 1) if weights else None,
            torch.cat(shears) if shears else None,
        )

    def mixed(self, other: Shapes, how: Callable[..., Tensor], rows: Tensor) -> Shapes:
        """`how(own, other's, each row's entry of rows)`, field by field."""
        three, four = rows.view(-1, 1, 1), rows.view(-1, 1, 1, 1)
        return Shapes(
            how(self.mean, other.mean, three),
            how(self.factor, other.factor, four),
            None if self.weights is None else how(self.weights, other.weights, three),
            None if self.shear is None else how(self.shear, other.shear, four),
        )

    @property
    def resolution(self) -> int:
        return 0 if self.weights is None else len(self.weights)

    @property
    def diagonal(self) -> Tensor:
        return self.factor.diagonal(dim1=-2, dim2=-1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The locals, and each one's term of the log determinant."""
        y, slope = (x, 1.0) if self.weights is None else bent(self.weights, x)
        local = self.mean + solve_upper(self.factor, y)
        if self.shear is not None:
            local = local + sheared(self.shear, x[:, -self.shear.shape[-1] :, 0])
        return local, (slope / self.diagonal).log()

    def inverse(self, local: Tensor) -> Tensor:
        gaps = local - self.mean
        if self.shear is not None:
            rows = slice(-self.shear.shape[-1], None)
            own = self.shear[:, rows, 0] + self.diagonal[:, rows, 0].reciprocal().diag_embed()
            gaps = gaps - sheared(self.shear, solve_upper(own, gaps[:, rows, 0]))
        y = times(self.factor, gaps)
        return y if self.weights is None else unbent(self.weights, y)


def sheared(shear: Tensor, bridge: Tensor) -> Tensor:
    return (shear.flatten(1, 2) @ bridge[:, :, None]).view(shear.shape[:3])


def shear_mask(grouping: Grouping) -> Tensor:
    """Where a shear may be other than zero."""
    mask = grouping.real[..., None].repeat(1, 1, grouping.bridge)
    mask[-grouping.bridge :, 0] = mask[-grouping.bridge :, 0].triu(1)
    return mask


def summed(terms: Tensor, axis: int = -1) -> Tensor:
    """The sum over a group's members. On so short an axis, torch's own is forty times slower."""
    return reduce(add, terms.unbind(axis)) if terms.shape[axis] <= SMALL_GROUP else terms.sum(axis)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    if vectors.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return summed(matrices * vectors[..., None, :])


def picked(rows: Tensor, columns: Tensor) -> Tensor:
    """rows[:, columns], four times faster."""
    return rows.gather(1, columns.expand(rows.shape[0], -1))


def solve_upper(factor: Tensor, vectors: Tensor, *, transposed: bool = False) -> Tensor:
    size = vectors.shape[-1]
    if size == 1:
        return vectors / factor[..., 0]
    factor = factor.mT if transposed else factor
    if size > SMALL_GROUP:
        return torch.linalg.solve_triangular(factor, vectors[..., None], upper=not transposed)[
            ..., 0
        ]
    known: dict[int, Tensor] = {}
    for row in range(size) if transposed else reversed(range(size)):
        rest = vectors[..., row]
        for column, value in known.items():
            rest = rest.addcmul(factor[..., row, column], value, value=-1)
        known[row] = rest / factor[..., row, row]
    return torch.stack([known[row] for row in range(size)], dim=-1)
