"""Columns whose tails are too heavy for their means and sds to be pinned down."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.correction.resample import ROW_BLOCK
from otstan.mcmc.convergence import by_columns, effective_size
from otstan.targets.layout import Layout, variable_of

# An sd with this standard error misses the truth by 10% about once in twenty times. The error is
# that of the usual number of draws, unless there are more.
UNSTABLE_SD, USUAL_DRAWS = 0.05, 4000
# A Pareto shape is read off these quantiles of the distance from the median: first across the
# shoulder of the tail, which chains do explore, and then further out.
TAIL_LEVELS = (0.9, 0.975, 0.995)
# Beyond a shape of one half there is no variance. A tail counts as beyond it if both shapes are,
# or if the shoulder is far beyond and the rest may only have been cut short.
NO_VARIANCE, STEEP_SHOULDER, CUT_SHORT = 0.5, 0.7, 0.3
# A probability that piles up at a bound, as under a sparse Dirichlet prior, has such a shoulder.
# On the log scale its side towards the bound, between these quantiles, is this many times longer.
PILE_LEVELS, PILED = (0.1, 0.5), 4.0
FEWEST_DRAWS, MOST_DRAWS = 1000, 100_000
# A column with so few values, such as a rare indicator, has no tail.
FEW_VALUES = 10
# Chains have explored a tail if they enter and leave its last 1% as often as this many
# independent draws would: ten times.
FAR_SHARE, FAR_EFFECTIVE = 0.01, 1000


@dataclass(frozen=True)
class HeavyTail:
    name: str
    column: int
    wild: bool
    """Whether it falls as slowly as a tail with no variance."""
    cut_short: bool
    """Whether it starts like one, and then ends too soon."""


def heavy_tails(
    values: NDArray[np.float64], layout: Layout, probabilities: Container[str] = ()
) -> list[HeavyTail]:
    """The columns whose sd even exact draws would leave unstable, the worst first.

    `probabilities` are the variables that are known to lie between zero and one.
    """
    values = values[:MOST_DRAWS]
    if len(values) < FEWEST_DRAWS or not values.size:
        return []
    errors = by_columns(_sd_errors, torch.from_numpy(values)).numpy()
    # A sample that lacks its tail's far end understates the error, by up to about half.
    suspects = np.count_nonzero(errors > UNSTABLE_SD / 2)
    found = []
    for index in np.argsort(-errors)[:suspects].tolist():
        column = values[~np.isnan(values[:, index]), index]
        if len(np.unique(column)) <= FEW_VALUES:
            continue
        shoulder, further = _shapes(column)
        wild = shoulder > STEEP_SHOULDER and further > CUT_SHORT
        wild |= min(shoulder, further) > NO_VARIANCE and errors[index] > UNSTABLE_SD
        if wild or errors[index] > UNSTABLE_SD:
            piled = variable_of(layout.columns[index]) in probabilities and _is_piled(column)
            cut_short = wild and further < NO_VARIANCE and not piled
            found.append(HeavyTail(layout.columns[index], index, bool(wild), bool(cut_short)))
    return found


def _sd_errors(values: Tensor) -> Tensor:
    """Relative standard errors. A failed value counts as a typical one, an infinite one as huge."""
    pieces = values.split(ROW_BLOCK)
    center = pieces[0].clamp(-1e70, 1e70).nanmean(0)
    second, fourth = center.new_zeros(2, len(center))
    for rows in pieces:
        squares = (rows - center).clamp_(-1e70, 1e70).nan_to_num_(0).square_()
        ones = rows.new_ones(len(rows))
        second += ones @ squares
        fourth += ones @ squares.square_()
    spread = (len(values) * fourth / second.square() - 1).sqrt().nan_to_num(0)
    return spread / 2 / max(len(values), USUAL_DRAWS) ** 0.5


def _shapes(column: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(all="ignore"):
        sizes = np.quantile(np.abs(column - np.median(column)), TAIL_LEVELS)
        return np.diff(np.log(sizes)) / -np.diff(np.log1p(-np.array(TAIL_LEVELS)))


@np.errstate(all="ignore")
def _is_piled(column: NDArray[np.float64]) -> bool:
    gaps = abs(column - np.median(column).round())
    logs = np.log(np.quantile(gaps, [*PILE_LEVELS, *TAIL_LEVELS[::2]]))
    return bool(logs[1] - logs[0] > PILED * (logs[3] - logs[2]))


def explored(tail: HeavyTail, values: NDArray[np.float64], chains: int) -> bool:
    """Whether chain-after-chain `values` can be trusted for the quantiles of a heavy tail.

    R-hat and the ESS go by ranks, and pass however poorly the chains move in the far end.
    """
    sizes = np.abs(values[:, tail.column] - np.median(values[:, tail.column]))
    far = torch.from_numpy(sizes > np.quantile(sizes, 1 - FAR_SHARE)).double()
    return not tail.cut_short and float(effective_size(far.view(chains, -1, 1))) >= FAR_EFFECTIVE
