"""R-hat and effective sample sizes of (chains, draws, columns) tensors.

The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from __future__ import annotations

import torch
from torch import Tensor

COLUMN_BLOCK = 256


def _split(draws: Tensor) -> Tensor:
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]])


def _mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    series = _split(draws).permute(2, 0, 1).contiguous()
    _, chains, length = series.shape
    means = series.mean(2, keepdim=True)
    spectrum = torch.fft.rfft(series - means, n=2 * length)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    autocovariance = torch.fft.irfft(power)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + means.var(1)
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence.
    pairs = correlation[:, : length // 2 * 2].unflatten(1, (-1, 2)).sum(2)
    time = 2 * pairs.cummin(1).values.clamp(min=0).sum(1) - 1
    # Antithetic chains can beat independent draws for a mean, but not for other summaries.
    ess = chains * length / time.nan_to_num(1).clamp(min=1)
    return ess, (total / within)[:, 0].sqrt().nan_to_num(1, torch.inf)


def effective_size(draws: Tensor) -> Tensor:
    """The ESS of each column's mean."""
    blocks = draws.nan_to_num(0, 0, 0).split(COLUMN_BLOCK, dim=2)
    return torch.cat([_mixing(block)[0] for block in blocks])


def rank_diagnostics(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's ESS and R-hat: the worse of those for its normal scores and their sizes."""
    count, device, draws = draws.shape[0] * draws.shape[1], draws.device, draws.cpu()
    ranks = torch.arange(1, count + 1, dtype=draws.dtype)
    quantiles = torch.special.ndtri((ranks - 0.375) / (count + 0.25)).float()
    results = []
    for block in draws.split(COLUMN_BLOCK, dim=2):
        # numpy sorts several times faster than torch.
        order = torch.from_numpy(block.flatten(0, 1).mT.contiguous().numpy().argsort(1))
        scores = quantiles.new_empty(order.shape).scatter_(1, order, quantiles.expand_as(order))
        scores = scores.mT.reshape(block.shape)
        (ess, rhat), (folded_ess, folded_rhat) = _mixing(scores), _mixing(scores.abs())
        results.append(torch.stack([ess.minimum(folded_ess), rhat.maximum(folded_rhat)]))
    ess, rhat = torch.cat(results, dim=1).to(device, draws.dtype)
    return ess, rhat


def slowest(draws: Tensor, count: int) -> Tensor:
    """The columns that move least from one draw to the next: a cheap guess at the lowest ESS."""
    steps = draws.diff(dim=1).square_().mean((0, 1)) / draws.flatten(0, 1).var(0)
    return steps.nan_to_num(0).argsort()[:count]
