"""Copies of a point in which components have traded places, where a second mode often lies."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations
from string import digits

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.search.axes import read_axes
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

# Among so many coordinates of the smallest variables, those of up to the second size take part.
COORDINATES, LARGEST = 64, 6
# Any two of the first few elements may trade places. Only the highest copies are kept.
PAIRED, MOST_COPIES = 4, 6
# A twin lies this many sd from its mode, and at most so many nats below it.
APART, TWIN_NATS = 3.0, 25.0
FLIPPED_SHARE = 0.2


def orders(size: int) -> list[list[int]]:
    """The same list of trades for every size. One that does not apply leaves the order alone."""
    same = [*range(size)]
    if size > LARGEST:
        return [same] * len(orders(0))
    half = 0 if size % 2 else size // 2
    found = [same[1:] + same[:1], same[half:] + same[:half], [k ^ (half > 0) for k in same]]
    for a, b in combinations(range(PAIRED), 2):
        found.append([{a: b, b: a}.get(k, k) for k in same] if b < size else same)
    return found


def traded(density: Density, point: Tensor, groups: Tensor) -> Tensor:
    """The highest copies, with and without the same trade among the members of each group."""
    indices, whole = _trades(density, point), groups[(groups >= 0).all(1)]
    within = indices.clone()
    within[:, whole] = whole[:, whole.new_tensor(orders(whole.shape[1]))].transpose(0, 1)
    copies = point[torch.cat([indices, within]).unique(dim=0)]
    copies = copies[(copies != point).any(1)]
    if len(copies) > MOST_COPIES:
        copies = copies[density.hastily(copies).argsort(descending=True)[:MOST_COPIES]]
    return copies


def shuffled(point: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Copies in which any two coordinates have traded places, and some have changed sign."""
    chances = torch.rand(2, count, len(point), generator=generator).to(point.device)
    pairs = chances[0].argsort(1)[:, :2]
    copies = point.repeat(count, 1).scatter(1, pairs, point[pairs.flip(1)])
    return copies.where(chances[1] > FLIPPED_SHARE, -copies)


def twins(density: Density, mode: TransportMap) -> Tensor:
    """Orders of the coordinates that copy a mode's centre to a like height, beyond a valley."""
    center = mode.center
    indices = _trades(density, center).unique(dim=0)
    if not len(indices := indices[mode.whiten(center[indices]).norm(dim=1) > APART]):
        return indices
    values = density.hastily(
        torch.cat([center[None], center[indices], (center[indices] + center) / 2])
    )
    ends, middles = values[1:].chunk(2)
    return indices[(ends > values[0] - TWIN_NATS) & (middles < ends.minimum(values[0]))]


def _trades(density: Density, point: Tensor) -> Tensor:
    """Rows of indices. Each trade is made in all small variables at once."""
    indices = torch.arange(len(point), device=point.device).repeat(len(orders(0)), 1)
    for places in _small_variables(density, point):
        own = indices.new_tensor(places)
        indices[:, own] = own[own.new_tensor(orders(len(own)))]
    return indices


def _small_variables(density: Density, point: Tensor) -> list[list[int]]:
    """Their coordinates. Names such as mu1 and mu2 count as one variable."""
    layout = density.layout
    places: dict[str, list[int]] = defaultdict(list)
    for axis in read_axes(density, point, sorted(layout.smallest_first(len(point))[:COORDINATES])):
        places[variable_of(layout.columns[axis.column]).rstrip(digits)].append(axis.index)
    return [own for own in places.values() if 1 < len(own) <= LARGEST]
