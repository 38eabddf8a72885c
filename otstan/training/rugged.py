"""A rugged posterior: tiles from two tempered populations, each of which checks the other."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.correction.weights import weigh
from otstan.job import Job
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Atlas, Defensive
from otstan.mcmc.hmc import State
from otstan.sampling.sampler import Sampler
from otstan.search.axes import read_axes
from otstan.search.gaussian import factor_of
from otstan.search.tempering import Reference, temper
from otstan.search.tiling import joined, pooled, tiled
from otstan.search.waves import MOST_MODES
from otstan.training.cover import common_frame, cover
from otstan.training.geometry import in_frame, in_geometry

LARGEST_DIMENSION = 100
# A population has this many points, or so many for each dimension, and then more as needed.
FIRST_POINTS, POINTS_PER_DIMENSION, MOST_POINTS, GROWTH = 1024, 32, 16_384, (2.0, 8.0)
# The tiles of one population may miss this share of the other. Those of both miss half as much.
LARGEST_UNSEEN = 0.02
# The reference is this many times as wide as the known mass, in the directions that are rugged.
# In so few dimensions, all are taken to be.
BREADTH, FEW_DIMENSIONS = 2.0, 8
# The t distribution of this scale is nearest to the logistic, which is uniform between two bounds.
BOUNDED_SCALE = 1.45
# A point is unseen if its log weight is above the median by this many nats and upper quartiles.
UNSEEN_NATS, UNSEEN_QUARTILES = 3.0, 7.0
SMOOTHINGS, POINTS_PER_TILE, FEWEST_POINTS = 5, 16, 2048


@dataclass(frozen=True)
class Tiling:
    sampler: Sampler
    size: int
    """The points in each population."""
    unseen: float
    """The share of one population that the other's tiles missed."""


def _reference(job: Job, known: Mixture, places: Tensor) -> Reference:
    """Broad where the known places differ, and elsewhere little wider than the known modes."""
    assert (stack := known.stacked)
    dim, center = job.density.dim, places.mean(0)
    within = factor_of((stack.matrices @ stack.matrices.mT).mean(0))
    gaps = torch.linalg.solve_triangular(within, (places - center).mT, upper=False)
    turn, spreads, _ = torch.linalg.svd(torch.cat([gaps, 0 * within], dim=1), full_matrices=False)
    spreads = spreads / len(places) ** 0.5
    heavy = dim if dim <= FEW_DIMENSIONS else int((spreads > 1).sum())
    # A factor that costs the same few stages in any dimension.
    widths = torch.full_like(spreads, BREADTH ** ((FEW_DIMENSIONS / dim) ** 0.5))
    widths[:heavy] = widths[:heavy].clamp(min=BREADTH)
    root = within @ turn * (1 + spreads.square()).sqrt() * widths
    # Beyond a bound's logistic tail lies a plateau, which would hold the points until the end.
    axes = read_axes(job.density, center, [*range(dim)])
    bounded = torch.tensor([axis.bounded for axis in axes], device=center.device)
    shrink = (BOUNDED_SCALE / root.norm(dim=1)).clamp(max=1).where(bounded, 1.0)
    return Reference(center * shrink, shrink[:, None] * root, heavy)


def _levels(tiles: Mixture, own: State) -> tuple[Tensor, Tensor]:
    """The usual log weight of the tiles' own points, and the level beyond which one is unseen."""
    weights = own.values - tiles.log_prob(own.points)
    median, quartile = weights.quantile(weights.new_tensor([0.5, 0.75]))
    return median, median + UNSEEN_NATS + UNSEEN_QUARTILES * (quartile - median)


def _unseen(job: Job, own: State, other: State) -> float:
    tiles = tiled(own.points, own.gradients, job.generator, SMOOTHINGS)
    seen = other.values - tiles.log_prob(other.points) < _levels(tiles, own)[1]
    return 1 - float(seen.double().mean())


def _populations(job: Job, reference: Reference) -> tuple[State, int, float] | None:
    """Both together, the size of each, and how much of one the other missed."""
    size = max(FIRST_POINTS, POINTS_PER_DIMENSION * job.density.dim)
    while True:
        first = temper(job.density, reference, size, job.generator)
        second = first and temper(job.density, reference, size, job.generator)
        if first is None or second is None:
            return None
        unseen = (_unseen(job, first, second) + _unseen(job, second, first)) / 2
        # Among modes of falling weight, that share falls a little faster than the size grows.
        needed = 1.3 * (unseen / LARGEST_UNSEEN) ** 0.7
        if unseen <= LARGEST_UNSEEN or size * needed > 4 * MOST_POINTS or size >= MOST_POINTS:
            both = map(torch.cat, zip(vars(first).values(), vars(second).values(), strict=True))
            return State(*both), size, unseen
        size = min(MOST_POINTS, math.ceil(size * min(max(needed, GROWTH[0]), GROWTH[1])))


def _atlas(tiles: Mixture) -> Atlas:
    return Atlas(tiles, tuple(map(Defensive, tiles.parts)))


def tile_posterior(job: Job, earlier: Sampler, peaks: Mixture | None) -> Tiling | None:
    """`peaks` are those that the search listed, if they were too many for the `earlier` map."""
    known, strays = peaks or earlier.metric, None if peaks else earlier.scattered
    if job.density.dim > LARGEST_DIMENSION or (stack := known.stacked) is None:
        return None
    places = stack.centers if strays is None else torch.cat([stack.centers, strays])
    if (found := _populations(job, _reference(job, known, places))) is None:
        return None
    population, size, unseen = found
    tiles = tiled(population.points, population.gradients, job.generator, SMOOTHINGS)

    # A narrow mode can escape any population. Those that the search knows become tiles too.
    (log_mass, limit), values = _levels(tiles, population), job.density(places)
    missed = values - tiles.log_prob(places) > limit
    parts, masses = list(tiles.parts), [tiles.log_weights]
    for index in missed[: len(known.parts)].nonzero()[:, 0].tolist():
        parts.append(known.parts[index])
        masses.append(values[index] - parts[-1].log_prob(places[index, None]) - log_mass)
    tiles = Mixture(tuple(parts), torch.cat(masses).log_softmax(0))
    if strays is not None:
        lost = values[-len(strays) :] - tiles.log_prob(strays) > limit + tiles.log_weights[0].abs()
        # To hold mass below nearly all the points, a place must be too broad to have escaped.
        lost &= values[-len(strays) :] > population.values.quantile(LARGEST_MISSED_SHARE)
        strays = torch.cat([strays[lost], population.points[: int(lost.sum())]])

    count = max(FEWEST_POINTS, POINTS_PER_TILE * len(parts))
    pool = weigh(job.density, _atlas(tiles), count, job.generator)
    masses = [pool.weights @ tiles.log_shares(pool.points).exp(), tiles.log_weights.exp()]
    trust = pool.ess / (pool.ess + size / 4)
    tiles = tiles.replace(log_weights=masses[1].lerp(masses[0], trust).log())
    modes = joined(tiles, pool.points, pool.weights)
    # An inner job's map has its place in a larger one.
    sampler = Sampler(earlier.map if job.inner else _one_map(job, modes), _atlas(tiles), modes)
    scattered = strays if strays is not None and len(strays) else None
    return Tiling(sampler.replace(scattered=scattered), size, unseen)


def _one_map(job: Job, modes: Mixture) -> TransportMap:
    """The convex map over few modes, and otherwise the affine one with the posterior's moments."""
    count = len(modes.parts)
    if not 1 < count <= MOST_MODES or job.options.family == "affine":
        whole = TransportMap.gaussian(*pooled(modes, modes.log_weights.isfinite())[:2])
        return in_geometry(whole, job.options.geometry)
    frame = common_frame(modes, job.options.geometry)
    charts = [in_frame(part, frame) for part in modes.parts]
    asked = job.options.convex.components
    return cover(job, modes, charts, asked or count, 0.0 if asked else None)
