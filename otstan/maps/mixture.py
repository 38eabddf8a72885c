"""A mixture of Gaussians, one for each mode, which divides the posterior among them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.potentials.quadratic import Quadratic, QuadraticForm, identity
from otstan.records import Record

# Points are compared with all the parts in blocks of about this many numbers.
JOINT_ELEMENTS = 2**19


@dataclass(frozen=True)
class Affines:
    """One dense affine map for each row."""

    centers: Tensor
    matrices: Tensor
    inverses: Tensor

    def __getitem__(self, rows: Tensor) -> Affines:
        return Affines(self.centers[rows], self.matrices[rows], self.inverses[rows])

    def spread(self, x: Tensor, *, rough: bool = False) -> Tensor:
        return (self.matrices @ x[..., None])[..., 0]

    def pull(self, gradient: Tensor, *, rough: bool = False) -> Tensor:
        return (gradient[:, None] @ self.matrices)[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        return self.centers + self.spread(x)

    def inverse(self, y: Tensor) -> Tensor:
        return (self.inverses @ (y - self.centers)[..., None])[..., 0]


@dataclass(frozen=True)
class _OneByOne:
    """The same for low-rank maps, which are too large to stack."""

    parts: tuple[TransportMap, ...]
    labels: Tensor

    def _each(self, method: str, rows: Tensor) -> Tensor:
        result = torch.empty_like(rows)
        for label in self.labels.unique().tolist():
            chosen = self.labels == label
            result[chosen] = getattr(self.parts[label], method)(rows[chosen])
        return result

    def spread(self, x: Tensor, *, rough: bool = False) -> Tensor:
        return self._each("spread", x)

    def pull(self, gradient: Tensor, *, rough: bool = False) -> Tensor:
        return self._each("pull", gradient)

    def forward(self, x: Tensor) -> Tensor:
        return self._each("forward", x)

    def inverse(self, y: Tensor) -> Tensor:
        return self._each("inverse", y)


@dataclass(frozen=True, eq=False)
class Mixture(Record):
    """Affine maps with weights. A posterior with one mode has one part."""

    parts: tuple[TransportMap, ...]
    log_weights: Tensor

    @classmethod
    def of(cls, part: TransportMap) -> Mixture:
        return cls((part,), part.center.new_zeros(1))

    @classmethod
    def of_gaussians(cls, centers: Tensor, factors: Tensor, log_weights: Tensor) -> Mixture:
        """From stacked centres and lower triangular factors, with the heaviest first."""
        order, standard = log_weights.argsort(descending=True), Quadratic.standard(centers)
        pairs = zip(centers[order], factors[order], strict=True)
        parts = tuple(TransportMap(center, factor, standard) for center, factor in pairs)
        return cls(parts, log_weights[order].log_softmax(0))

    @cached_property
    def stacked(self) -> Affines | None:
        """All the parts, unless they are of low rank."""
        if any(part.scale.ndim == 1 for part in self.parts):
            return None
        forms = [part.potential for part in self.parts]
        joined = {
            form: torch.cat([form.matrix(), form.shift[:, None]], dim=1)
            for form in set(forms)
            if isinstance(form, QuadraticForm)
        }
        scales = torch.stack([part.scale for part in self.parts])
        inner = torch.stack([joined[form] for form in forms]).detach()  # type: ignore[index]
        whitening = torch.linalg.solve_triangular(scales, identity(scales), upper=False)
        inverses = torch.linalg.solve_ex(inner[..., :-1], whitening).result
        outer = scales @ inner
        centers = torch.stack([part.center for part in self.parts]) + outer[..., -1]
        return Affines(centers, outer[..., :-1], inverses)

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        """One product that whitens a point for all the parts, from the first's centre."""
        assert (stack := self.stacked)
        offsets = stack.inverse(stack.centers[:1]).flatten()
        heights = torch.linalg.slogdet(stack.inverses).logabsdet + self.log_weights
        return offsets, stack.inverses.flatten(0, 1).mT, heights

    def log_joint(self, y: Tensor) -> Tensor:
        """(n, parts)."""
        if len(self.parts) == 1 or self.stacked is None:
            return torch.stack([part.log_prob(y) for part in self.parts], dim=1) + self.log_weights
        offsets, matrix, heights = self._whitening
        blocks = (y - self.stacked.centers[0]).split(max(1, JOINT_ELEMENTS // max(1, len(offsets))))
        shape = (len(self.parts), y.shape[1])
        whitened = (offsets.addmm(block, matrix).unflatten(1, shape) for block in blocks)
        return torch.cat([reference_log_prob(x) + heights for x in whitened])

    def log_prob(self, y: Tensor) -> Tensor:
        return self.log_joint(y).logsumexp(1)

    def log_shares(self, y: Tensor) -> Tensor:
        """The log of each part's share of each point, (n, parts)."""
        if len(self.parts) == 1:
            return y.new_zeros(len(y), 1)
        return self.log_joint(y).nan_to_num(nan=-1e300, neginf=-1e300).log_softmax(1)

    def at(self, labels: Tensor) -> TransportMap | Affines | _OneByOne:
        """A map that sends each row through the part with its label."""
        if len(self.parts) == 1:
            return self.parts[0]
        return self.stacked[labels] if self.stacked else _OneByOne(self.parts, labels)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        labels = categorical(self.log_weights, generator, count)
        return self.at(labels).forward(self.parts[0].reference(count, generator))


def uniform(count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """(count,) draws from the open unit interval, on the device of `like`."""
    draws = torch.rand(count, generator=generator, dtype=torch.float64)
    return draws.clamp(min=torch.finfo(torch.float64).eps).to(like.device)


def totals(labels: Tensor, rows: Tensor, count: int) -> Tensor:
    """The sum of the rows with each label, in a fixed order. On a GPU `index_add` has none."""
    zeros = rows.new_zeros(count, *rows.shape[1:])
    return (
        zeros.index_add_(0, labels, rows)
        if rows.is_cpu
        else zeros.index_put_((labels,), rows, True)
    )


def categorical(log_weights: Tensor, generator: torch.Generator, count: int = 0) -> Tensor:
    """One index for each row of unnormalised log weights, or `count` for a single set of them."""
    cumulative = log_weights.softmax(-1).cumsum(-1)[..., :-1].contiguous()
    if log_weights.ndim == 1:
        return torch.searchsorted(cumulative, uniform(count, log_weights, generator))
    return (cumulative < uniform(len(log_weights), log_weights, generator)[:, None]).sum(1)
