"""Looking for posterior mass where the proposal never goes, which no weight can show."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from otstan.checks.ridges import USUAL_COST, ridge_points
from otstan.correction.resample import ROW_BLOCK, output_scores, resample
from otstan.correction.weights import Pool
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture, uniform
from otstan.maps.proposal import Proposal
from otstan.mcmc.hmc import State, jump, transition
from otstan.mcmc.kernel import Change, Changed, placed, recalled
from otstan.targets.density import Density
from otstan.targets.noise import noisy

# (chains, trajectories) of the short probe, and of the long one that follows any doubt.
SHORT, LONG = (32, 4), (64, 48)
LEAPFROG_STEPS = 4
# A variance may lose this multiple of LARGEST_MISSED_SHARE: 1.5% of the sd. The chains are short,
# so they find only part of what is missing.
VARIANCE_ALLOWANCE = 3.0
# Starts are favoured by this power of their largest z-score, up to this many sd.
TILT_POWER, FARTHEST_TILT = 5, 5.0
# Inflated draws go out by powers of this factor: a few, and more while the narrowest parameter's
# spread is still below that of Stan's starting points.
INFLATION, FEWEST_INFLATIONS, INFLATIONS, INFLATED_POINTS = 3.0, 4, 9, 16
# One lucky point can raise an alarm, so a larger sample must confirm it.
CONFIRMING_POINTS = 1024
SHORT_COST = (
    SHORT[0] * (1 + SHORT[1] * (LEAPFROG_STEPS + 1)) + 2 * INFLATIONS * INFLATED_POINTS + USUAL_COST
)
# Step sizes are log-uniform over this range, times d^(-1/4): small steps can enter a neck.
STEP_RANGE = (0.1, 1.2)
# Beyond this divergence the map has visible faults, and the long probe always runs.
DOUBTFUL_DIVERGENCE = 0.15
# A point is out of reach when its weight alone would be this share of the whole pool.
OUT_OF_REACH = 0.01
# One per cent of the mass, three sd out, moves a mean by 0.03 sd and an sd by 4%.
LARGEST_MISSED_SHARE = 0.01
# Less than this could not matter even far out in a tail.
NEGLIGIBLE_SHARE = 1e-6


def _unreached(proposal: Proposal, pool: Pool, points: Tensor, values: Tensor) -> Tensor:
    ceiling = pool.log_mass + math.log(OUT_OF_REACH * len(pool))
    return ~(values - proposal.log_prob(points) < ceiling)


def _unreached_among(
    chosen: Tensor, proposal: Proposal, pool: Pool, points: Tensor, values: Tensor
) -> Tensor:
    """As `_unreached`, but false outside `chosen`, which spares inverting the map there."""
    result = chosen.clone()
    if chosen.any():
        result[chosen] = _unreached(proposal, pool, points[chosen], values[chosen])
    return result


def _strays_among(
    chosen: Tensor, density: Density, proposal: Proposal, pool: Pool, points: Tensor, values: Tensor
) -> Tensor:
    """As `_unreached_among`, without the points whose value is only rounding error."""
    stray = _unreached_among(chosen, proposal, pool, points, values)
    stray[stray.clone()] = ~noisy(density, points[stray], values[stray])
    return stray


def out_of_reach(proposal: Proposal, pool: Pool, points: Tensor, values: Tensor) -> float:
    """The share of these posterior draws that lie where the pool has next to no points."""
    return float(_unreached(proposal, pool, points, values).double().mean())


def unreached_share(
    density: Density, proposal: Proposal, pool: Pool, other: Pool, generator: torch.Generator
) -> float:
    """What another pool finds beyond the reach of this one, as in `missed_share`."""
    heavy = other.weights > NEGLIGIBLE_SHARE / len(other)
    beyond = _unreached_among(heavy, proposal, pool, other.points, other.log_density)
    if not beyond.any():
        return 0.0
    return gravest(density, other, other.points[beyond], other.weights[beyond], generator)


def abandoned_mass(density: Density, proposal: Proposal, pool: Pool, other: Pool) -> Tensor | None:
    """Points of real mass that another map's pool met beyond the reach of this one.

    That pool may be poor, so its weights count against this one's total and not their own.
    """
    shares = (other.log_weights - pool.log_mass).exp() / len(other)
    heavy = shares > LARGEST_MISSED_SHARE / len(other)
    stray = _strays_among(heavy, density, proposal, pool, other.points, other.log_density)
    return other.points[stray] if shares[stray].sum() > LARGEST_MISSED_SHARE else None


def starved_share(modes: Mixture, pool: Pool) -> float:
    """The most that a pool lacks of one mode's weight, if that is over half of it."""
    if len(modes.parts) == 1:
        return 0.0
    weights, held = modes.log_weights.exp(), pool.weights @ modes.log_shares(pool.points).exp()
    return float((weights - held).where(held < weights / 2, 0.0).max())


def stray_mass(
    density: Density,
    proposal: Proposal,
    pool: Pool,
    gaussian: TransportMap,
    generator: torch.Generator,
) -> Tensor | None:
    """Points of real mass beyond the pool's reach, among draws of a Gaussian and its inflations.

    A broad component under a narrow peak has no peak of its own, and chains in the narrow one
    never step out to it. Its mass is estimated by importance sampling at each scale.
    """
    scales = INFLATION ** pool.points.new_tensor(range(INFLATIONS))
    scales = scales[: FEWEST_INFLATIONS + int((scales * gaussian.widths().min() < 1).sum())]
    # Each scale is tried on every coordinate, and on the narrow ones alone.
    room = (1 / gaussian.widths()).clamp(min=1)
    factors = torch.cat([scales[:, None].expand(-1, density.dim), scales[1:, None].minimum(room)])
    for count in (INFLATED_POINTS, CONFIRMING_POINTS):
        each = factors.repeat_interleave(count, dim=0)
        plain, log_plain = gaussian.push(gaussian.reference(len(each), generator))
        points = gaussian.center + each * (plain - gaussian.center)
        values, log_proposal = density.hastily(points), log_plain - each.log().sum(1)
        shares = (values - log_proposal - pool.log_mass).exp() / count
        heavy = shares > LARGEST_MISSED_SHARE / count
        stray = _strays_among(heavy, density, proposal, pool, points, values)
        alarmed = shares.where(stray, 0.0).view(-1, count).sum(1) > LARGEST_MISSED_SHARE
        if not alarmed.any():
            return None
        factors = factors[alarmed]
    return points[stray]


def _largest_scores(points: Tensor, weights: Tensor) -> Tensor:
    """Each row's largest z-score, by blocks that stay in the cache."""
    mean, blocks = weights @ points, points.split(ROW_BLOCK)
    pairs = zip(weights.split(ROW_BLOCK), blocks, strict=True)
    sd = torch.stack([own @ (block - mean).square_() for own, block in pairs]).sum(0).sqrt()
    return torch.cat([(block - mean).div_(sd).abs_().amax(1) for block in blocks]).nan_to_num(0)


def missed_share(
    density: Density,
    proposal: Proposal,
    pool: Pool,
    metric: Mixture,
    generator: torch.Generator,
    *,
    doubtful: bool = False,
    changes: tuple[Change, ...] = (),
    leading: Tensor | slice = slice(None),
) -> float:
    """Start exact chains from the weighted pool, and see how much they find beyond its reach.

    Most chains start in the tails, where a ridge or a neck would lead away, and count for less
    in proportion. What they find is a share of the mass, or of a variance if that is graver.
    They move in the coordinates of `changes`, and a tail is that of a `leading` coordinate.
    """
    view = Changed(density, changes) if changes else density
    extremity = _largest_scores(pool.points[:, leading], pool.weights).clamp(max=FARTHEST_TILT)
    typical = pool.weights @ extremity
    tilt = ((extremity / typical).clamp(min=1) ** TILT_POWER).nan_to_num(1)
    tilted = replace(pool, log_density=pool.log_density + tilt.log())
    sizes = [LONG] if doubtful else [SHORT, LONG]
    low, high = (bound / density.dim**0.25 for bound in STEP_RANGE)
    for chains, length in sizes:
        starts = resample(tilted, chains, generator)
        state = State.at(view, recalled(changes, pool.points[starts]))
        visited = []
        for _ in range(length):
            steps = low * (high / low) ** uniform(chains, pool.points, generator)
            state = transition(view, metric, state, steps, LEAPFROG_STEPS, generator).state
            state = jump(view, metric, state, generator)
            visited.append(state)
        kept = visited[length // 4 :]
        points, log_det = placed(changes, torch.cat([s.points for s in kept]))
        values = torch.cat([s.values for s in kept]) - log_det
        weights = ((pool.weights @ tilt) / tilt[starts]).repeat(len(kept)) / len(points)
        beyond = _unreached(proposal, pool, points, values)
        if not beyond.any():
            return 0.0
    return gravest(density, pool, points[beyond], weights[beyond], generator)


def ridge_share(
    density: Density,
    proposal: Proposal,
    pool: Pool,
    gaussian: TransportMap,
    generator: torch.Generator,
) -> float:
    """What lies beyond the pool's reach along the parameters' profiles, as in `missed_share`.

    A high point on a profile need hold no mass, as in a funnel, so each is weighed by sampling.
    """
    if not (drawn := ridge_points(density, proposal, pool, gaussian, CONFIRMING_POINTS, generator)):
        return 0.0
    points, values = drawn[0], density(drawn[0])
    weights = (values - drawn[1] - pool.log_mass).exp() / len(points)
    heavy = weights > NEGLIGIBLE_SHARE / len(points)
    beyond = _unreached_among(heavy, proposal, pool, points, values)
    if not beyond.any():
        return 0.0
    return gravest(density, pool, points[beyond], weights[beyond], generator)


def gravest(
    density: Density, pool: Pool, points: Tensor, weights: Tensor, generator: torch.Generator
) -> float:
    """The share of the mass that these weighted points hold, or of a variance if that is graver."""
    variances = weights.cpu() @ output_scores(density, pool, points, generator) ** 2
    return max(float(weights.sum()), float(variances.max()) / VARIANCE_ALLOWANCE)
