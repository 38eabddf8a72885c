"""Checks of a conditional map that do not rest on its weights.

Weights say nothing of a neck that the proposal never enters, or enters with the wrong locals. So
the globals' tails are weighed by their marginal, solved afresh, and each group's line is read far
beyond its curve.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.maps.conditional import Nested
from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.maps.groups import Shapes, solve_upper
from otstan.maps.mixture import Mixture, uniform
from otstan.trust.marginal import Marginal
from otstan.trust.probe import NEGLIGIBLE_SHARE, OUT_OF_REACH, gravest
from otstan.trust.weights import Pool

# Each global's two tails are visited at this many distances, log-uniform over this range of sd.
# With many globals the rungs are fewer, down to the second number.
RUNGS, FEWEST_RUNGS, MOST_POINTS, DISTANCES = 14, 6, 256, (1.5, 96.0)
# A point this far below the mode cannot matter, at any of those distances.
FALLEN_NATS = 30.0
# A group's line is read at these distances in sd, and at this many values of the globals.
NEAR, FAR = torch.arange(0.0, 8.0), 8 * 1.5 ** torch.arange(0.0, 18.0)
PLACES, SERVED_SD = 4, 4.0
# Six sd out, this share of a group's mass adds 4% to its variance.
LARGEST_STRAY_SHARE = 1e-3


def missed_tails(
    marginal: Marginal, proposal: Nested, pool: Pool, generator: torch.Generator
) -> float:
    """The share of the mass, or of a variance, in tails that the pool cannot reach."""
    grouping, places, shares = marginal.grouping, [], []
    for index, gaussian in enumerate(proposal.metric.parts):
        points, log_prob = tail_points(gaussian, generator)
        marginal.floor = float(marginal(gaussian.center[None])) - FALLEN_NATS
        solved = marginal.solve(points)
        log_share = solved.values - pool.log_mass
        weights = (log_share + proposal.metric.log_shares(points)[:, index] - log_prob).exp()
        # The typical log weight of an exact draw at these globals. The misfit is the divergence in
        # the other direction, which is larger for locals too wide, and so errs on the safe side.
        typical = log_share - proposal.shared.log_prob(points) + solved.misfits
        beyond = ~(typical < math.log(OUT_OF_REACH * len(pool))) & (weights > NEGLIGIBLE_SHARE)
        places.append(grouping.place(points, solved.shapes.mean)[beyond])
        shares.append(weights[beyond] / len(points))
    if not sum(map(len, shares)):
        return 0.0
    return gravest(marginal.whole, pool, torch.cat(places), torch.cat(shares), generator)


def tail_points(gaussian: TransportMap, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws of the Gaussian with one global taken far out, and their mixture's log density."""
    dim, (low, high) = gaussian.dim, DISTANCES
    rungs = max(FEWEST_RUNGS, min(RUNGS, MOST_POINTS // (2 * dim)))
    directions = gaussian.scale / gaussian.widths()[:, None]
    ways = torch.cat([directions, -directions]).repeat_interleave(rungs, dim=0)
    x = gaussian.reference(len(ways), generator)
    steps = torch.arange(len(x), device=x.device) % rungs + uniform(len(x), x, generator)
    x += (low * (high / low) ** (steps / rungs) - (x * ways).sum(1))[:, None] * ways
    along = (x @ directions.mT).abs()
    ratios = -(2 * dim * along * math.log(high / low)).log() - reference_log_prob(along[..., None])
    points, log_prob = gaussian.push(x)
    return points, log_prob + ratios.where((along >= low) & (along <= high), -math.inf).logsumexp(1)


def has_stray_groups(marginal: Marginal, modes: Mixture, generator: torch.Generator) -> bool:
    """Whether some group has a second mode beyond its curve's reach, which no chain would find.

    All groups move along one axis at once, and each one's slope, summed, gives its log density.
    Coupled locals are searched by ascents instead.
    """
    grouping = marginal.grouping
    if grouping.loose or len(grouping.members) == 1:
        return False
    shared = modes.draw(max(1, PLACES // grouping.members.shape[1]), generator)
    shapes = marginal.guess(shared)
    distances = torch.cat([NEAR, FAR]).to(shared)
    shares = torch.zeros_like(shapes.mean[0])
    for row in range(len(shared)):
        for axis in range(shares.shape[1]):
            lines = [
                _line(marginal, shared[row], shapes[row : row + 1], axis, sign * distances)
                for sign in (1, -1)
            ]
            total = sum(masses.sum(0) for masses, _ in lines)
            apart = sum((masses * beyond).sum(0) for masses, beyond in lines)
            shares[:, axis] += apart / total / len(shared)
    return bool((shares.nan_to_num(0) * grouping.real).max() > LARGEST_STRAY_SHARE)


def _line(
    marginal: Marginal, shared: Tensor, shapes: Shapes, axis: int, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's mass near each offset, and whether that is far out and past a valley."""
    grouping, unit = marginal.grouping, torch.zeros_like(shapes.mean)
    unit[..., axis] = 1
    direction = solve_upper(shapes.factor, unit)
    points = grouping.place(
        shared.expand(len(offsets), -1), shapes.mean + offsets[:, None, None] * direction
    )
    values, gradients = marginal.whole.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    slopes = (grouping.pull(points, gradients)[1] * direction).sum(2)
    gaps = offsets.diff()[:, None]
    heights = (gaps * (slopes[1:] + slopes[:-1]) / 2).cumsum(0)
    heights = heights.where(values[1:, None].isfinite().cumprod(0).bool(), -math.inf)
    rising = (slopes[1:] * gaps > 0) & (offsets[1:, None].abs() >= SERVED_SD)
    return (heights - heights.amax(0).clamp(min=0)).exp() * gaps.abs(), rising.cumsum(0) > 0
