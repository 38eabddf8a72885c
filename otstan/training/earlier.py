"""An earlier fit, in the coordinates of a model whose sizes may have changed.

Coordinates are matched by name and index. A wrong match can only make a poor start.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.errors import ArgumentError
from otstan.maps.conditional import Nested
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.proposal import Blend, Defensive
from otstan.potentials.quadratic import Quadratic
from otstan.potentials.ridge import Ridge
from otstan.sampling.sampler import Sampler
from otstan.search.start import Earlier
from otstan.targets.density import Density


@dataclass(frozen=True)
class Match:
    """Each tensor has an entry for each new coordinate."""

    sources: Tensor
    """The same element of the earlier model, or else the nearest in its variable, or else -1."""
    known: Tensor
    """Whether it is the same element."""

    @classmethod
    def of(cls, before: Density, now: Density, device: torch.device) -> Match:
        first, second = (d.layout.headers[: d.layout.parameter_count] for d in (before, now))
        if first == second and before.dim == now.dim:
            sources = torch.arange(now.dim, device=device)
            return cls(sources, sources >= 0)
        places = {label: place for place, label in enumerate(before.coordinates())}
        last = {name: index for name, index in sorted(places)}
        labels = now.coordinates()
        nearest = ((name, tuple(map(min, index, last.get(name, ())))) for name, index in labels)
        sources = torch.tensor([places.get(label, -1) for label in nearest], device=device)
        if not _declared(before) & _declared(now):
            raise ArgumentError(
                "An earlier fit can start this one only if they have a parameter in common. It "
                f"has {', '.join(before.layout.parameters) or 'none'}, and this model has "
                f"{', '.join(now.layout.parameters) or 'none'}."
            )
        return cls(sources, torch.tensor([label in places for label in labels], device=device))

    def nearest(self, rows: Tensor, default: float = 0.0) -> Tensor:
        return rows[..., self.sources].where(self.sources >= 0, default)

    def same(self, rows: Tensor) -> Tensor:
        return rows[..., self.sources] * self.known

    def draws(self, points: Tensor) -> Tensor:
        """A new element gets its neighbour's draws in another order, so that the two differ."""
        shifts = (~self.known).cumsum(0) * ~self.known * (len(points) // 7 + 1)
        rows = torch.arange(len(points), device=points.device)[:, None] + shifts
        return self.nearest(points).gather(0, rows % len(points))

    def factor(self, lower: Tensor, diagonal: Tensor) -> Tensor:
        """A triangular factor, in which new elements stand alone with this diagonal."""
        kept = self.same(self.same(lower.tril()).mT).mT.tril()
        return kept + (diagonal * ~self.known).diag()

    def gaussian(self, gaussian: TransportMap) -> TransportMap:
        center, widths = self.nearest(gaussian.center), self.nearest(gaussian.widths(), 1.0)
        if gaussian.scale.ndim == 1 or len(center) > DENSE_LIMIT:
            return TransportMap.diagonal(center, widths)
        return TransportMap.gaussian(center, self.factor(gaussian.scale, widths))

    def proposal(self, old: Defensive) -> Defensive | None:
        """The same units, which leave the new elements alone. None for any other kind of map."""
        ridge, frame = old.map.potential, self.gaussian(old.map)
        if not (isinstance(ridge, Ridge) and isinstance(base := ridge.base, Quadratic)):
            return None
        if frame.scale.ndim == 1:
            return None
        ones = torch.ones_like(frame.center)
        base = Quadratic(self.same(base.shift), self.factor(base.factor, ones))
        ridge = ridge.replace(base=base, directions=self.same(ridge.directions))
        foci = old.foci
        foci = None if foci is None else torch.cat([self.same(foci[:, :-1]), foci[:, -1:]], dim=1)
        return old.replace(map=frame.replace(potential=ridge), foci=foci)

    def places(self, old: Tensor) -> Tensor:
        """Where those of these coordinates that remain are now."""
        return (torch.isin(self.sources, old) & self.known).nonzero()[:, 0]


def _declared(density: Density) -> set[str]:
    return {*density.layout.parameters, *dict(density.layout.empty)}


def handed_on(sampler: Sampler, points: Tensor, match: Match) -> Earlier | Tensor | str:
    """What a sampler and its draws give a new fit. If they needed chains, that is the draws."""
    if not (match.sources >= 0).any():
        return "auto"
    nested = sampler.proposal if isinstance(sampler.proposal, Nested) else None
    if sampler.audit is None or sampler.faults or sampler.kernel is not None:
        return match.draws(points)
    metric = sampler.metric.replace(parts=tuple(map(match.gaussian, sampler.metric.parts)))
    divergence, proposal = sampler.audit.divergence, sampler.proposal
    if nested and isinstance(nested.shared, Blend):
        old = nested.local.grouping.shared
        if torch.equal(match.sources[shared := match.places(old)], old):
            return Earlier(metric, divergence, nested=nested, shared=shared)
    proposal = proposal.main if isinstance(proposal, Blend) else proposal
    if isinstance(proposal, Defensive) and sampler.peak is not None:
        return Earlier(metric, divergence, match.gaussian(sampler.peak), match.proposal(proposal))
    return Earlier(metric, divergence)
