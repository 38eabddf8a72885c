"""A smooth maximum of convex potentials: one convex map onto several modes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.potentials.base import Potential
from otstan.potentials.quadratic import QuadraticForm
from otstan.potentials.ridge import Ridge

# The inverse follows a path of ever sharper maxima: floors on the temperatures, as shares of
# the highest. Each stage starts Newton's method within a few widths of the next border layer.
RELAXATIONS = (1e-1, 1e-2, 1e-3, 1e-4)
RELAXED_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Maximum(Potential):
    """u = Σ_j a_j t_j logsumexp_k((u_k + c_k) / t_j), with shares a_j that sum to one.

    With w_j = softmax((u_k + c_k) / t_j), the Hessian is
    Σ_j a_j [Σ_k w_jk ∇²u_k + Cov_{w_j}(∇u_k) / t_j]. A hard maximum would leave out the part of
    each mode that faces another. Here each temperature t_j spreads one layer of the border
    over one stretch of that tail, so the map is onto and its density exact.
    """

    parts: tuple[QuadraticForm | Ridge, ...]
    intercepts: Tensor
    log_temperatures: Tensor
    share_logits: Tensor
    trainable = ("parts", "intercepts", "log_temperatures", "share_logits")
    smooth = False

    def heights(self, x: Tensor) -> Tensor:
        """u_k + c_k, as (n, parts)."""
        return torch.stack([part.value(x) for part in self.parts], dim=1) + self.intercepts

    def _tempered(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The greatest height, and (temperatures, parts, n) scaled distances below it."""
        heights = self.heights(x).mT.contiguous()
        top = heights.detach().amax(0)
        return top, (heights - top) * (-self.log_temperatures).exp()[:, None, None]

    def value(self, x: Tensor) -> Tensor:
        top, tempered = self._tempered(x)
        scales = self.share_logits.softmax(0) * self.log_temperatures.exp()
        return top + scales @ _exp(tempered).sum(1).log()

    def _weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """w_jk as (temperatures, parts, n), and its (parts, n) average over temperatures."""
        weights = _exp(self._tempered(x)[1])
        weights = weights / weights.sum(1, keepdim=True)
        return weights, torch.tensordot(self.share_logits.softmax(0), weights, dims=1)

    def gradient(self, x: Tensor) -> Tensor:
        gradients = torch.stack([part.gradient(x) for part in self.parts])
        return (self._weights(x)[1][:, :, None] * gradients).sum(0)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weights, mean = self._weights(x)
        slopes, coefficients, matrices = zip(*(part.terms(x) for part in self.parts), strict=True)
        gradients = torch.stack(slopes, dim=1)
        weighted = torch.cat([w * block for w, block in zip(mean, coefficients, strict=True)])
        within = (weighted.mT @ torch.cat(matrices)).view(len(x), x.shape[1], x.shape[1])

        # Σ_j (a_j / t_j) Cov_j is Gᵀ M G for the graph Laplacian M of the pairwise couplings.
        # Building M from its off-diagonal part avoids the cancellation in w - w².
        rates = self.share_logits.softmax(0) * (-self.log_temperatures).exp()
        by_point = weights.permute(2, 1, 0).contiguous()
        coupling = (by_point * rates) @ by_point.mT
        coupling = coupling - coupling.diagonal(dim1=1, dim2=2).diag_embed()
        laplacian = coupling.sum(2).diag_embed() - coupling
        gradient = (mean.mT[:, :, None] * gradients).sum(1)
        centered = gradients - gradient[:, None]
        return gradient, torch.baddbmm(within, centered.mT, laplacian @ centered)

    def guess(self, z: Tensor) -> Tensor:
        candidates = torch.stack([part.guess(z) for part in self.parts])
        objectives = torch.stack([self.value(x) - (x * z).sum(1) for x in candidates])
        x = candidates[objectives.argmin(0), torch.arange(len(z), device=z.device)]
        for floor in RELAXATIONS:
            temperatures = self.log_temperatures.exp()
            softer = temperatures.clamp(min=floor * temperatures.max()).log()
            x = self.replace(log_temperatures=softer).invert(z, x, RELAXED_TOLERANCE)
        return x


def _exp(exponents: Tensor) -> Tensor:
    # Far below the top a weight is nothing, and the floor keeps products of two weights out of
    # the subnormal range, where processors are a hundred times slower.
    return exponents.clamp(min=-100).exp()
