"""R-hat and effective sample sizes of (chains, draws, columns) tensors.

The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

COLUMN_BLOCK = 16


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
    return ess, (total / within)[:, 0].sqrt()


def by_columns(statistic: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """One number for each entry of the last axis, worked out a few at a time.

    A list of the small results would lie scattered among the freed blocks and bar their reuse.
    """
    result = values.new_empty(values.shape[-1])
    for block, part in zip(values.split(COLUMN_BLOCK, -1), result.split(COLUMN_BLOCK), strict=True):
        part.copy_(statistic(block))
    return result


def effective_size(draws: Tensor) -> Tensor:
    """The ESS of each column's mean."""
    return by_columns(lambda block: _mixing(block.nan_to_num(0, 0, 0))[0], draws)


def _places(draws: Tensor) -> Tensor:
    """2 (rank - 1) within each column. Ties, which every rejected move makes, share their mean."""
    # numpy sorts several times faster than torch.
    series = draws.flatten(0, 1).mT.contiguous().numpy()
    order, count = series.argsort(1), series.shape[1]
    ordered = np.take_along_axis(series, order, 1)
    new = np.ones(series.shape, bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    sizes = np.diff(starts, append=new.size)
    places = np.empty_like(order)
    np.put_along_axis(
        places, order, (2 * (starts % count) + sizes - 1).repeat(sizes).reshape(-1, count), 1
    )
    return torch.from_numpy(places).mT.reshape(draws.shape)


def rank_diagnostics(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's ESS and R-hat: the worse of those for its normal scores and their sizes."""
    count, device, draws = draws.shape[0] * draws.shape[1], draws.device, draws.cpu()
    ranks = torch.arange(2, 2 * count + 1, dtype=draws.dtype) / 2
    quantiles = torch.special.ndtri((ranks - 0.375) / (count + 0.25)).float()
    results = []
    for block in draws.split(COLUMN_BLOCK, dim=2):
        scores = quantiles[_places(block)]
        (ess, rhat), (folded_ess, folded_rhat) = _mixing(scores), _mixing(scores.abs())
        # A column that never moved has an R-hat of 0 / 0, and must not pass.
        rhat = rhat.nan_to_num(torch.inf, torch.inf).fmax(folded_rhat)
        results.append(torch.stack([ess.minimum(folded_ess), rhat]))
    ess, rhat = torch.cat(results, dim=1).to(device, draws.dtype)
    return ess, rhat


def slowest(draws: Tensor, count: int) -> Tensor:
    """The columns that move least from one draw to the next: a cheap guess at the lowest ESS."""
    steps = draws.diff(dim=1).square_().mean((0, 1)) / draws.flatten(0, 1).var(0)
    return steps.nan_to_num(0).argsort()[:count]
