"""Summing the labels out, where the log density is linear in them or couples only neighbours.

Such a program is f = c + Σ_i u_i · z_i + Σ_i z_iᵀ W_i z_{i+1}, and its gradients with respect
to z at a few chosen rows give u and W exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otstan.discrete.labels import ContinuousView, LabelDensity

# Rows this far apart share no term and no neighbour in a chain, so one call serves them all.
PERIOD = 3
# Two sums of the same terms differ by rounding: about 1e-16 of their size for each term.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-11, 1e-6


def draw_levels(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """One index for each row of unnormalised log weights, along the last axis."""
    noise = torch.rand(log_weights.shape, generator=generator, dtype=torch.float64)
    return (log_weights - (-noise.to(log_weights.device).clamp(min=1e-300).log()).log()).argmax(-1)


@dataclass(frozen=True)
class Terms:
    """c, u and W at some continuous points."""

    constant: Tensor
    single: Tensor
    """(n, labels, levels)."""
    pair: Tensor | None
    """(n, labels - 1, levels, levels), or None if the labels are independent."""

    def value(self, rows: Tensor) -> Tensor:
        total = self.constant + (self.single * rows).sum((1, 2))
        if self.pair is None:
            return total
        return total + (rows[:, :-1, :, None] * self.pair * rows[:, 1:, None]).sum((1, 2, 3))

    def predicts(self, rows: Tensor, values: Tensor) -> Tensor:
        """Whether the program's own values at these rows are the ones that the terms give."""
        pair = None if self.pair is None else self.pair.abs()
        size = Terms(self.constant.abs(), self.single.abs(), pair).value(rows.abs())
        return (self.value(rows) - values).abs() <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * size

    def _messages(self, *, backward: bool) -> Tensor:
        """For each label, the log sum over all those after it, or before it."""
        assert self.pair is not None
        # The recursion is in numpy, which dispatches these tiny operations faster than torch.
        single, pair = self.single, self.pair
        single, pair = (single.flip(1), pair.flip(1).mT) if backward else (single, pair)
        steps = (pair + single[:, :-1, :, None]).permute(1, 2, 3, 0).contiguous().cpu().numpy()
        messages = np.zeros((single.shape[1], single.shape[2], len(single)))
        with np.errstate(all="ignore"):
            for row, step in enumerate(steps):
                np.logaddexp.reduce(step + messages[row][:, None], axis=0, out=messages[row + 1])
        result = torch.from_numpy(messages).to(single.device).permute(2, 0, 1)
        return result.flip(1) if backward else result

    def log_sum(self) -> Tensor:
        if self.pair is None:
            return self.constant + _log_sum(self.single).sum(1)
        return self.constant + (self._messages(backward=False) + self.single)[:, -1].logsumexp(1)

    def marginals(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """`log_sum`, each label's probabilities, and those of each pair of neighbours."""
        if self.pair is None:
            sums = _log_sum(self.single)
            return self.constant + sums.sum(1), (self.single - sums[..., None]).exp(), None
        before, after = (self._messages(backward=way) + self.single for way in (False, True))
        total = before[:, -1].logsumexp(1)[:, None, None]
        pairs = before[:, :-1, :, None] + self.pair + after[:, 1:, None] - total[..., None]
        singles = before + after - self.single - total
        return self.constant + total[:, 0, 0], singles.exp(), pairs.exp()

    def draw(self, generator: torch.Generator) -> Tensor:
        """Exact labels: all at once, or by backward filtering and forward sampling."""
        if self.pair is None:
            return draw_levels(self.single, generator)
        after = self._messages(backward=True) + self.single
        # The next label for every value of this one. Only the one that is reached gets used.
        following = draw_levels(self.pair + after[:, 1:, None], generator)
        labels = [draw_levels(after[:, :1], generator)]
        for choices in following.unbind(1):
            labels.append(choices.gather(1, labels[-1]))
        return torch.cat(labels, dim=1)


def _log_sum(table: Tensor) -> Tensor:
    """Over the last axis, which is too short for torch's own reduction to be quick."""
    return table.mT.contiguous().logsumexp(1)


class Summed(ContinuousView):
    """The posterior of the continuous parameters alone."""

    def __init__(self, owner: LabelDensity, labels: Tensor, *, chain: bool) -> None:
        super().__init__(owner, labels)
        self.chain = chain
        self.table_calls = 1 + chain * PERIOD * owner.levels
        self.calls = self.table_calls + (2 + PERIOD * owner.levels if chain else 1)

    def _zeros(self, points: Tensor) -> Tensor:
        return points.new_zeros(len(points), self.owner.count, self.owner.levels)

    def _probes(self, points: Tensor) -> Iterator[tuple[Tensor, slice, slice, int]]:
        """Rows that hold one level at every third label; those labels, the next, and the level."""
        for first in range(PERIOD):
            here, following = (
                slice(first, self.owner.count - 1, PERIOD),
                slice(first + 1, None, PERIOD),
            )
            for level in range(self.owner.levels):
                rows = self._zeros(points)
                rows[:, here, level] = 1
                yield rows, here, following, level

    def terms(self, points: Tensor) -> Terms:
        return self._terms(points)[0]

    def _terms(self, points: Tensor) -> tuple[Terms, Tensor]:
        """The terms, and the gradient of c."""
        constant, single, slope = self.owner.at_rows(self._zeros(points), points)
        if not self.chain:
            return Terms(constant, single, None), slope
        pair = points.new_empty(*single[:, 1:].shape, self.owner.levels)
        for rows, here, following, level in self._probes(points):
            pair[:, here, level] = (self.owner.at_rows(rows, points)[1] - single)[:, following]
        return Terms(constant, single, pair), slope

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        parts = points.split(self.owner.block)
        if not gradient:
            return torch.cat([self.terms(part).log_sum() for part in parts]), None
        values, gradients = zip(*map(self._with_gradient, parts), strict=True)
        return torch.cat(values), torch.cat(gradients)

    def _with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """By Fisher's identity the gradient is that of f, averaged over the labels' posterior."""
        terms, of_constant = self._terms(points)
        values, singles, pairs = terms.marginals()
        if pairs is None:
            return values, self.owner.at_rows(singles, points)[2]
        # The probes carry the pair terms. What they leave of the single terms goes in two more
        # calls, on the even and the odd rows, where no pair is switched on.
        total = of_constant.clone()
        for rows, here, following, level in self._probes(points):
            rows[:, following] = pairs[:, here, level]
            total += self.owner.at_rows(rows, points)[2] - of_constant
            singles = singles - rows
        for parity in range(2):
            rows = self._zeros(points)
            rows[:, parity::2] = singles[:, parity::2]
            total += self.owner.at_rows(rows, points)[2] - of_constant
        return values, total

    def with_labels(
        self, points: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, bool]:
        """Whole points, their log densities, and whether the program agreed with the terms."""
        wholes, values, agreed = [], [], True
        shared = None if self.dim else self.terms(points[:1])
        for part in points.split(self.owner.block):
            terms = self.terms(part) if shared is None else _repeated(shared, len(part))
            labels = terms.draw(generator)
            wholes.append(self.owner.join(labels, part))
            values.append(self.owner(wholes[-1]))
            agreed &= bool(terms.predicts(self.owner.one_hot(labels), values[-1]).all())
        return torch.cat(wholes), torch.cat(values), agreed


def _repeated(terms: Terms, count: int) -> Terms:
    pair = None if terms.pair is None else terms.pair.expand(count, -1, -1, -1)
    return Terms(terms.constant.expand(count), terms.single.expand(count, -1, -1), pair)
