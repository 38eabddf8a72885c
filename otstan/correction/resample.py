"""Correction by importance resampling, from a pool large enough to repeat few draws."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.correction.weights import Pool, weigh
from otstan.maps.mixture import uniform
from otstan.maps.proposal import Proposal
from otstan.mcmc.convergence import by_columns
from otstan.targets.density import Density, as_array

# At most 5% of the draws may be duplicates. The pool is sized for a little less.
DUPLICATE_LIMIT, DUPLICATE_AIM = 0.05, 0.04
# The draws must be worth this share of as many independent ones, so no point is repeated often.
EFFECTIVE_SHARE = 0.85
# With a smaller share of effective points, MCMC is both cheaper and safer.
SMALLEST_ESS_SHARE = 0.05
# A pool may grow to this multiple of the draws, which is about what MCMC would cost.
LARGEST_POOL = 24
# A forecast of the size that is needed must pass that by this factor.
FORECAST = 1.5
# Few draws are corrected with as much care as this many: the pool is also the evidence.
FEWEST_DRAWS = 2000
# A repeated point far in one parameter's tail matters more than the count of duplicates shows.
# Repeats may add this much, times 1 / draws, to the squared error of a mean and of an sd: at
# 4,000 draws, 0.013 sd and 2.2%.
MEAN_EXCESS, SD_EXCESS = 0.7, 2.0
MOMENT_DRAWS, INSPECTED_POINTS = 512, 64
# Where the weights have a real tail, a small pool may hold too few of its points, or too many,
# without showing it. It is then at least this multiple of the draws, up to so many points.
TAILED_POOL, TAILED_POINTS = 4, 16_000
SIZE_STEP, LARGEST_GROWTH = 1.03, 3.0
ROW_BLOCK = 4096


def _serves(weights: NDArray[np.float64], draws: float) -> bool:
    """Whether systematic resampling would give few duplicates, in expectation."""
    # A point that is drawn at most once adds its count to the squares, and no duplicate.
    counts = draws * weights[weights > 1 / draws]
    whole, total = np.floor(counts), counts.sum()
    squares = draws - total + ((2 * whole + 1) * counts - whole * (whole + 1)).sum()
    duplicates = total - len(counts)
    return bool(duplicates <= DUPLICATE_AIM * draws and squares * EFFECTIVE_SHARE <= draws)


def _capacity(pool: Pool) -> float:
    """The most draws that the pool serves, by bisection."""
    low, high, weights = 1.0, float(len(pool)), as_array(pool.weights)
    while high > low * 1.01:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _serves(weights, middle) else (low, middle)
    return low


def output_scores(
    density: Density, pool: Pool, points: Tensor, generator: torch.Generator
) -> Tensor:
    """The z-scores of these points' parameters and transformed parameters, on the CPU."""
    typical = pool.points[resample(pool, MOMENT_DRAWS, generator)]
    values = torch.from_numpy(density.outputs(torch.cat([points, typical]), 0, generated=False))
    values, typical = values.split([len(points), MOMENT_DRAWS])
    scores = ((values - typical.mean(0)) / typical.std(0)).nan_to_num(0, 0, 0)
    # A column that barely varies, such as a rare indicator, has no sd to speak of.
    return scores.clamp(-(MOMENT_DRAWS**0.5), MOMENT_DRAWS**0.5)


def _influence(density: Density, pool: Pool, draws: int, generator: torch.Generator) -> float:
    """How many times larger the pool must be for its repeated points to move no estimate."""
    counts, heaviest = (draws * pool.weights).topk(INSPECTED_POINTS)
    counts, heaviest = counts[counts > 2, None].cpu(), heaviest[counts > 2]
    if not len(heaviest):
        return 0.0
    scores = output_scores(density, pool, pool.points[heaviest], generator)
    repeats = counts * (counts - 2) / draws
    mean = (repeats * scores.square()).sum(0) / MEAN_EXCESS
    sd = (repeats * ((scores.square() - 1) / 2).square()).sum(0) / SD_EXCESS
    return math.sqrt(float(mean.maximum(sd).max()))


def grow_pool(
    density: Density, proposal: Proposal, pool: Pool, draws: int, generator: torch.Generator
) -> tuple[Pool, bool]:
    """Enlarge the pool until it serves `draws`, and say whether its weights are sound."""
    draws = max(draws, FEWEST_DRAWS)
    while pool.ess > 0:
        capacity = _capacity(pool)
        shortfall = draws / capacity
        if not pool.harmless_tail:
            shortfall = max(shortfall, min(TAILED_POOL * draws, TAILED_POINTS) / len(pool))
        if shortfall <= 1:
            shortfall = _influence(density, pool, draws, generator)
        if shortfall <= 1 and pool.light_tailed:
            return pool, True
        # A single large weight is diluted as the pool grows, so a poor share must be confirmed.
        hopeless = pool.ess < SMALLEST_ESS_SHARE * len(pool) and (
            len(pool) > 4 * draws or pool.affinity < 0.5
        )
        confirmed_heavy = capacity >= 4 * draws and not pool.light_tailed
        # What a pool serves grows with its size, so a fair one shows whether the largest would do.
        out_of_reach = len(pool) > 4 * draws and len(pool) / capacity > FORECAST * LARGEST_POOL
        if hopeless or confirmed_heavy or out_of_reach or len(pool) >= LARGEST_POOL * draws:
            break
        growth = SIZE_STEP * shortfall if shortfall > 1 else 1.5
        extra = math.ceil(len(pool) * (min(growth, LARGEST_GROWTH) - 1))
        extra = min(extra, LARGEST_POOL * draws - len(pool))
        pool = weigh(density, proposal, extra, generator, pool)
    return pool, False


def systematic(weights: Tensor, draws: int, offset: Tensor) -> Tensor:
    """Ascending indices, each as often as its weight asks, to within one."""
    # A GPU's long cumulative sums round differently from run to run.
    cumulative = weights.cpu().cumsum(0)
    # Each index ends after so many draws. Counting the ends is quicker than a search for each draw.
    ends = ((cumulative / cumulative[-1]).nan_to_num_(1) * draws + (1 - offset.cpu())).long()
    return ends.bincount(minlength=draws)[:draws].cumsum(0).to(weights.device)


def resample(pool: Pool, draws: int, generator: torch.Generator) -> Tensor:
    """Indices of `draws` points in random order, by systematic resampling."""
    # The expected share of duplicates is below the limit, so few offsets are ever refused.
    for offset in uniform(32, pool.weights, generator):
        chosen = systematic(pool.weights, draws, offset)
        if int((chosen.diff() == 0).sum()) <= DUPLICATE_LIMIT * draws:
            break
    return chosen[torch.randperm(draws, generator=generator).to(chosen.device)]


def effective_draws(chosen: Tensor, values: Tensor) -> Tensor:
    """Each column's effective sample size, given which draws are copies of each other."""
    copies = chosen.bincount()[chosen].to(values)
    copies = torch.stack([copies, torch.ones_like(copies)])

    def inflation(block: Tensor) -> Tensor:
        # Any few thousand draws give the centre well enough, and a piece stays in the cache.
        center, sums = block[:ROW_BLOCK].nanmean(0), block.new_zeros(2, block.shape[1])
        for rows, weights in zip(block.split(ROW_BLOCK), copies.split(ROW_BLOCK, 1), strict=True):
            sums.addmm_(weights, (rows - center).square_().nan_to_num_(0, 0))
        return (sums[0] / sums[1]).nan_to_num(1)

    return len(chosen) / by_columns(inflation, values).clamp(min=copies[0].mean())
