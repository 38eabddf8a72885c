"""The bias of a map's own draws: how far weighting shifts each mean and standard deviation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.records import Record
from otstan.targets.density import Density

# The definition of the verdict `good`.
MEAN_LIMIT, SD_LIMIT = 0.05, 0.05
# Beside those, each discrete variable's probabilities must be right to this total variation.
LARGEST_TOTAL_VARIATION = 0.02
# A bias counts as below a limit when it is this many standard errors below it.
MARGIN = 2.0
# Means and sds can agree while shapes do not, so the weights must be even too.
LARGEST_DIVERGENCE = 0.5
# The share of a `good` map's draws that may fall where the model has no density.
LARGEST_LEAK = 1e-3
NEGLIGIBLE_WEIGHT = 1e-40
# Generated quantities run where the posterior's density is at least this share of the proposal's.
# So n points enter no region more often than n / THIN exact draws would: in a normal posterior
# they stop at about 4 sd.
THIN = 0.03
COLUMN_BLOCK = 128


@dataclass(frozen=True, eq=False)
class Audit(Record):
    """Entries are for the output columns and then the unconstrained coordinates, in sd."""

    mean_bias: Tensor
    mean_noise: Tensor
    sd_bias: Tensor
    sd_noise: Tensor
    divergence: float
    ess_share: float
    pareto_k: float
    light_tailed: bool
    leak: float
    """The share of the map's draws at which the density fails."""
    size: int
    stray: float = 0.0
    """The share of the map's draws with too little posterior mass to run generated quantities."""

    @classmethod
    def exact(cls, like: Tensor, size: int) -> Audit:
        """Of a map with no continuous parameter."""
        zeros = like.new_zeros(size)
        return cls(zeros, zeros, zeros, zeros, 0.0, 1.0, 0.0, True, 0.0, 0)

    def worst(self, margin: float = MARGIN) -> tuple[float, float]:
        """Bounds on the largest bias of any mean, and of any sd."""
        return (
            float((self.mean_bias.abs() + margin * self.mean_noise).max()),
            float((self.sd_bias.abs() + margin * self.sd_noise).max()),
        )

    def passes(self, margin: float = MARGIN) -> bool:
        mean, sd = self.worst(margin)
        even = self.light_tailed and self.divergence <= LARGEST_DIVERGENCE
        contained = max(self.leak, self.stray) <= LARGEST_LEAK
        return even and contained and mean < MEAN_LIMIT and sd < SD_LIMIT

    def suffices_for(self, draws: float, margin: float = MARGIN) -> bool:
        """Whether the bias is also within the Monte Carlo error of this many draws."""
        mean, sd = self.worst(margin)
        within = max(mean, sd * math.sqrt(2)) <= draws**-0.5
        return self.passes() and within and self.leak <= 0.01 / draws and self.stray <= 1 / draws

    def effective(self, draws: int, columns: int) -> Tensor:
        """For each output column, how many exact draws would give the same squared error."""
        squared = (self.mean_bias.square() + self.mean_noise.square())[:columns]
        return 1 / (1 / draws + squared)


def audit(density: Density, pool: Pool, seed: int) -> Audit:
    """Compare the pool weighted to the posterior with the same pool weighted to the map.

    Both use the same points, so the noise shrinks with the weights' spread, and a nearly exact
    map is shown to be so by a small pool.
    """
    keep = (pool.weights + pool.map_weights) > NEGLIGIBLE_WEIGHT
    points, target, own = pool.points[keep], pool.weights[keep], pool.map_weights[keep]
    # A poor map fails anyway, and its pool's heaviest point may still be far from any mass.
    massive = (target * len(pool) >= THIN) & (pool.divergence <= LARGEST_DIVERGENCE)
    outputs = torch.from_numpy(density.outputs_where(points, seed, massive)).to(points.device)
    blocks = [*outputs.split(COLUMN_BLOCK, dim=1), *points.split(COLUMN_BLOCK, dim=1)]
    shifts = torch.cat([_shifts(block, target, own) for block in blocks], dim=1)
    mean_bias, mean_noise, sd_bias, sd_noise = shifts.nan_to_num(math.inf, math.inf, math.inf)
    # Ratios are capped at √n, as in truncated importance sampling: the map's own n draws would
    # not meet the far points that the pool's heavy tails reach.
    ratios = (target / own.clamp(min=NEGLIGIBLE_WEIGHT)).clamp(max=len(pool) ** 0.5)
    chi_squared = float(target @ ratios)
    return Audit(
        mean_bias,
        mean_noise,
        sd_bias,
        sd_noise,
        divergence=pool.divergence,
        ess_share=min(1.0, 1 / chi_squared) if chi_squared else 0.0,
        pareto_k=pool.pareto_k,
        light_tailed=pool.light_tailed,
        leak=float(pool.map_weights[~pool.log_density.isfinite()].sum()),
        size=len(pool),
        stray=float(own[target < THIN * own].sum()) if density.layout.generates else 0.0,
    )


def _shifts(values: Tensor, target: Tensor, own: Tensor) -> Tensor:
    """The four statistics of `Audit` for a block of columns, with delta-method errors."""
    if not len(values):
        return values.new_full((4, values.shape[1]), math.inf)
    # Subtracting a typical row makes constant columns exactly zero. A missing one counts as it.
    values = values - values[target.argmax()].nan_to_num(0, 0, 0)
    values.nan_to_num_(0, 0, 0).clamp_(-1e70, 1e70)
    means = [weights @ values for weights in (target, own)]
    first, second = values - means[0], values.sub_(means[1])
    work = (target[:, None] * first).addcmul_(own[:, None], second, value=-1)
    variance, own_variance = target @ first.square_(), own @ second.square_()
    sd, ones = variance.sqrt(), torch.ones_like(own)
    mean_noise = (ones @ work.square_()).sqrt() / sd
    influence = first.div_(variance).sub_(1).mul_(target[:, None])
    influence.addcmul_(own[:, None], second.div_(own_variance).sub_(1), value=-1)
    sd_noise = (ones @ influence.square_()).sqrt() / 2
    sd_bias = own_variance.sqrt() / sd - 1
    result = torch.stack([(means[1] - means[0]) / sd, mean_noise, sd_bias, sd_noise])
    return result.where(variance + own_variance > 0, 0.0)
