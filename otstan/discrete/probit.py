"""The probability that each level has the highest score, when the scores hold normal noise."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The winning score lies this far below or above the highest mean. Levels rarer than about
# 1e-10 win lower still, and lose their relative accuracy, though not their absolute one.
SPAN = (-7.0, 6.5)
# The step, as a share of the integrand's width. The relative error is then below 1e-4.
STEP_SHARE = 1.1
# Work goes in blocks of this many integrand values, which stay in the CPU's cache.
BLOCK_ELEMENTS = 2**16
FARTHEST, SMALLEST_PROBABILITY = 30.0, 1e-300
# Balancing aims no lower than this, where the quadrature is still accurate.
RAREST = 1e-12
LOG_RAREST = math.log(RAREST)
BALANCE_STEPS, BALANCE_TOLERANCE = 80, 1e-6
# Rprop's factors (Riedmiller and Braun, 1993) for a step whose error keeps or changes its sign.
GROWTH, SHRINKAGE = 1.2, 0.5


def one_hot_probabilities(heights: Tensor) -> Tensor:
    """P(k = argmax_j heights_j + e_j) for independent standard normal e, along the last axis.

    P_k = ∫ φ(m - h_k) Π_{j≠k} Φ(m - h_j) dm. The trapezoid rule converges geometrically here,
    once its step is below the width of the maximum of K normals, about (2 + 2 log K)^(-1/2).
    """
    count = heights.shape[-1]
    step = STEP_SHARE / math.sqrt(2 + 2 * math.log(count))
    nodes = torch.arange(*SPAN, step, dtype=heights.dtype, device=heights.device)
    rows = (heights - heights.detach().amax(-1, keepdim=True)).reshape(-1, count)
    parts = []
    for block in rows.split(max(1, BLOCK_ELEMENTS // (count * len(nodes)))):
        # (levels, nodes, rows). The cap keeps exp out of the slow subnormal range.
        gaps = (block.mT.contiguous()[:, None] - nodes[:, None]).clamp(min=-FARTHEST) / math.sqrt(2)
        below = torch.erfc(gaps) / 2
        parts.append(((-gaps.square()).exp() / below * below.prod(0)).sum(1).mT)
    return (torch.cat(parts) * (step / math.sqrt(2 * math.pi))).view(heights.shape)


def ordinal_probability(heights: Tensor, positions: Tensor, chosen: Tensor) -> Tensor:
    """P(chosen = argmax_j heights_j + e · positions_j) for one standard normal e, by row.

    The level wins on an interval of e, so this is exact.
    """
    gaps = positions - positions[chosen, None]
    crossings = (heights.gather(1, chosen[:, None]) - heights) / gaps.where(gaps != 0, 1.0)
    upper = crossings.where(gaps > 0, math.inf).amin(1)
    lower = crossings.where(gaps < 0, -math.inf).amax(1)
    # Mirrored into the left tail, where the difference loses no digits.
    mirror = lower > 0
    lower, upper = (-upper).where(mirror, lower), (-lower).where(mirror, upper)
    return ((torch.erfc(-upper / math.sqrt(2)) - torch.erfc(-lower / math.sqrt(2))) / 2).clamp(
        min=0
    )


def safe_log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=SMALLEST_PROBABILITY).log()


def quantile(probabilities: Tensor) -> Tensor:
    return torch.special.ndtri(probabilities.clamp(RAREST, 1 - RAREST))


def balanced(
    shares: Callable[[Tensor], Tensor], wanted: Tensor, start: Tensor, steps: int = BALANCE_STEPS
) -> Tensor:
    """The offsets at which `shares`, each rising with its own offset, come closest to `wanted`.

    Errors are measured in normal quantiles, where they are nearly linear. With two one-hot
    levels the first step is exact.
    """
    offsets, last = start, torch.zeros_like(start)
    rates = torch.full_like(start, math.sqrt(0.5))
    best, least = start, math.inf
    for _ in range(steps):
        current = shares(offsets)
        if (miss := float((current - wanted).abs().sum())) < least:
            best, least = offsets, miss
        error = quantile(wanted) - quantile(current)
        if not error.numel() or error.abs().max() < BALANCE_TOLERANCE:
            break
        rates = rates * torch.where(error * last < 0, SHRINKAGE, torch.where(last == 0, 1, GROWTH))
        offsets, last = offsets + rates * error, error
    return best


def heights_for(probabilities: Tensor, steps: int = BALANCE_STEPS) -> Tensor:
    """The inverse of `one_hot_probabilities`."""
    start = quantile(probabilities) * math.sqrt(0.5)
    return balanced(one_hot_probabilities, probabilities, start, steps)
