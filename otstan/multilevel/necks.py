"""Checks of a conditional map that do not rest on its weights.

Weights say nothing of a neck that the proposal never enters, or enters with the wrong locals. So
the globals' tails are weighed by their marginal, solved afresh, and each group's line is read far
beyond its curve.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.checks.probe import NEGLIGIBLE_SHARE, OUT_OF_REACH, gravest
from otstan.checks.unvisited import EDGE_SHARE
from otstan.correction.weights import Pool
from otstan.maps.conditional import Nested
from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.maps.groups import solve_upper, summed
from otstan.maps.mixture import Mixture, uniform
from otstan.multilevel.marginal import Marginal
from otstan.potentials.quadratic import identity

# Each global's two tails are visited at this many distances, log-uniform over this range of sd.
# With many globals the rungs are fewer, down to the second number.
RUNGS, FEWEST_RUNGS, MOST_POINTS, DISTANCES = 14, 6, 256, (1.5, 96.0)
# A point this far below the mode cannot matter, at any of those distances.
FALLEN_NATS = 30.0
# Beyond nearly all of the chains' draws, the marginal may put up to this share.
LARGEST_UNVISITED = 0.025
# Far out, loose groups give a marginal several nats of noise, which a weight's exponential turns
# into mass. So a point with this share takes the median of so many more readings.
REREAD_SHARE, READINGS = 0.002, 7
# A group's line is read at these distances in sd, and at this many values of the globals.
NEAR, FAR = torch.arange(0.0, 8.0), 8 * 1.25 ** torch.arange(0.0, 24.0)
PLACES, SERVED_SD = 4, 4.0
# Where it rises, it is read again at even steps, to this multiple of the last such distance.
CLOSE_POINTS, CLOSE_REACH = 256, 1.5
# Six sd out, this share of a group's mass adds 4% to its variance.
LARGEST_STRAY_SHARE = 1e-3


def missed_tails(
    marginal: Marginal, proposal: Nested, pool: Pool, generator: torch.Generator
) -> float:
    """The share of the mass, or of a variance, in tails that the pool cannot reach."""
    grouping, places, shares = marginal.grouping, [], []
    for gaussian in proposal.metric.parts:
        points = tail_points(gaussian, generator)
        marginal.floor = float(marginal(gaussian.center[None])) - FALLEN_NATS
        solved = marginal.solve(points)
        log_share = solved.values - pool.log_mass
        weights = (log_share - _log_rate(proposal.metric, points)).exp()
        # The typical log weight of an exact draw at these globals. The misfit is the divergence in
        # the other direction, which is larger for locals too wide, and so errs on the safe side.
        typical = log_share - proposal.shared.log_prob(points) + solved.misfits
        beyond = ~(typical < math.log(OUT_OF_REACH * len(pool))) & (weights > NEGLIGIBLE_SHARE)
        places.append(grouping.place(points, solved.shapes.mean)[beyond])
        shares.append(weights[beyond] / len(points))
    if not sum(map(len, shares)):
        return 0.0
    return gravest(marginal.whole, pool, torch.cat(places), torch.cat(shares), generator)


def unvisited_tails(
    marginal: Marginal, modes: Mixture, draws: Tensor, generator: torch.Generator
) -> Tensor:
    """For each global, the share of the marginal that lies beyond nearly all of these draws of it.

    Chains that cannot enter a neck may show no sign of it. The marginal's mass is taken from the
    same solutions, so that their common error cancels.
    """
    ends = draws.quantile(draws.new_tensor([EDGE_SHARE, 1 - EDGE_SHARE]), dim=0)
    total, beyond = 0.0, torch.zeros_like(draws[0])
    level = float(marginal(modes.parts[0].center[None]))
    marginal.floor = level - FALLEN_NATS
    for gaussian in modes.parts:
        far = tail_points(gaussian, generator)
        points = torch.cat([far, gaussian.forward(gaussian.reference(len(far) // 2, generator))])
        outside = (points < ends[0]) | (points > ends[1])
        offsets = level + _log_rate(modes, points, bulk=0.5)
        logs = marginal(points) - offsets
        if (heavy := outside.any(1) & (logs.softmax(0) > REREAD_SHARE)).any():
            again = marginal(points[heavy].repeat(READINGS, 1)).view(READINGS, -1)
            logs[heavy] = again.median(0).values - offsets[heavy]
        total += float((weights := logs.exp()).sum())
        beyond += weights @ outside.double()
    return beyond / total


def tail_points(gaussian: TransportMap, generator: torch.Generator) -> Tensor:
    """Draws of the Gaussian with one global taken far out."""
    dim, (low, high) = gaussian.dim, DISTANCES
    rungs = max(FEWEST_RUNGS, min(RUNGS, MOST_POINTS // (2 * dim)))
    directions = gaussian.scale / gaussian.widths()[:, None]
    ways = torch.cat([directions, -directions]).repeat_interleave(rungs, dim=0)
    x = gaussian.reference(len(ways), generator)
    steps = torch.arange(len(x), device=x.device) % rungs + uniform(len(x), x, generator)
    x += (low * (high / low) ** (steps / rungs) - (x * ways).sum(1))[:, None] * ways
    return gaussian.forward(x)


def _log_rate(modes: Mixture, points: Tensor, bulk: float = 0.0) -> Tensor:
    """The summed density of all modes' `tail_points`, with `bulk` plain draws for each of those.

    Shares by the modes' Gaussians would give a spike's neck to its slab, which never draws there.
    """
    plain = points.new_tensor(bulk).log()
    rates = [g.log_prob(points) + _tail_ratios(g, points).logaddexp(plain) for g in modes.parts]
    return torch.stack(rates).logsumexp(0)


def _tail_ratios(gaussian: TransportMap, points: Tensor) -> Tensor:
    """The log density of `tail_points` over the Gaussian's."""
    along, (low, high) = ((points - gaussian.center) / gaussian.widths()).abs(), DISTANCES
    ratios = -(2 * gaussian.dim * along * math.log(high / low)).log()
    ratios = ratios - reference_log_prob(along[..., None])
    return ratios.where((along >= low) & (along <= high), -math.inf).logsumexp(1)


def stray_groups(marginal: Marginal, modes: Mixture, generator: torch.Generator) -> Tensor | None:
    """If some groups have a second mode beyond their curves' reach, a point in each of the two.

    All groups move along one axis at once, and each one's slope, summed, gives its log density.
    """
    grouping, size = marginal.grouping, marginal.grouping.members.shape[1]
    for shared in modes.draw(max(1, PLACES // size), generator)[:, None]:
        shapes = marginal.guess(shared)
        for unit in identity(shapes.mean[0, 0]):
            direction = solve_upper(shapes.factor, unit * grouping.real[None])
            direction[:, len(grouping.members) - grouping.bridge :] = 0
            if (offsets := _strays(marginal, shared, shapes.mean, direction)) is not None:
                moved = shapes.mean + offsets[:, None] * direction
                return grouping.place(shared.expand(2, -1), torch.cat([shapes.mean, moved]))
    return None


def _strays(marginal: Marginal, shared: Tensor, mean: Tensor, direction: Tensor) -> Tensor | None:
    """For each group, the offset of any mass far out and past a valley, and otherwise zero."""
    signs = mean.new_tensor([1, -1])[:, None, None]
    offsets = signs * torch.cat([NEAR, FAR]).to(mean)[:, None].expand(-1, mean.shape[1])
    for _ in range(2):
        heights, rising = _lines(marginal, shared, mean, direction, offsets)
        beyond = rising.cumsum(1).flatten(0, 1) > 0
        shares = heights.flatten(0, 1).softmax(0).nan_to_num(0) * beyond
        if (stray := shares.sum(0) > LARGEST_STRAY_SHARE).any():
            return offsets[:, 1:].flatten(0, 1).gather(0, shares.argmax(0)[None])[0] * stray
        if not rising.any():
            break
        # Far out the gaps are many sd, and the summed slopes can miss a crest by tens of nats.
        ends = (offsets[:, 1:].abs() * rising).amax(1, keepdim=True).clamp(min=len(NEAR))
        offsets = signs * ends * torch.linspace(0, CLOSE_REACH, CLOSE_POINTS).to(mean)[:, None]
    return None


def _lines(
    marginal: Marginal, shared: Tensor, mean: Tensor, direction: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    """The log mass near each of (sides, points, groups) offsets, and whether it rises far out."""
    grouping, gaps = marginal.grouping, offsets.diff(dim=1)
    local = mean + offsets.flatten(0, 1)[..., None] * direction
    points = grouping.place(shared.expand(len(local), -1), local)
    values, gradients = marginal.whole.evaluate(points, gradient=True, hasty=True)
    assert gradients is not None
    slopes = summed(grouping.pull(points, gradients)[1] * direction).view(offsets.shape)
    heights = (gaps * (slopes[:, 1:] + slopes[:, :-1]) / 2).cumsum(1) + gaps.abs().log()
    rising = (slopes[:, 1:] * gaps > 0) & (offsets[:, 1:].abs() >= SERVED_SD)
    readable = values.view(len(offsets), -1)[:, 1:, None].isfinite().cumprod(1).bool()
    return heights.where(readable, -math.inf), rising
