"""The mean-field map: one potential for each label and level, added up over the labels."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.discrete.mixed import DiscreteMap
from otstan.discrete.probit import one_hot_probabilities, safe_log
from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.potentials.base import HALVINGS, NEWTON_STEPS, NEWTON_TOLERANCE, log_det


@dataclass(frozen=True, eq=False)
class MeanFieldMap(DiscreteMap):
    """c_i = argmax_k ⟨x_i, b_k⟩ + φ_ik(x₂) and ζ = κ Σ_i ∇φ_{i,c_i}(x₂), in the frame.

    κ φ_ik(x) = u(x) / labels + a_ik · x + ½ Σ_j (r_ikj x_j)² + a constant. All share the convex
    function u, the frame's potential, so memory is linear in labels × levels.
    """

    frame: TransportMap
    shifts: Tensor
    """a, (labels, levels, continuous)."""
    roots: Tensor
    """r, of the same shape; empty if it is zero throughout."""
    intercepts: Tensor
    """(labels, levels): the constant of each φ_ik, over `scale`."""
    scale: float
    kappa: float
    trainable = ("frame", "shifts", "roots", "intercepts")

    @property
    def dim(self) -> int:
        return self.intercepts.numel() + self.frame.dim

    def heights(self, x: Tensor) -> Tensor:
        """φ_ik(x₂) over `scale`, without the shared part, as (n, labels, levels)."""
        own = x @ self.shifts.flatten(0, 1).mT
        if self.roots.numel():
            own = own + x.square() @ self.roots.flatten(0, 1).square().mT / 2
        return own.unflatten(1, self.intercepts.shape) / (self.kappa * self.scale) + self.intercepts

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """⟨x_i, b_k⟩ over `scale` as (n, labels, levels), and x₂."""
        noise, rest = x.tensor_split([self.intercepts.numel()], dim=1)
        return noise.unflatten(1, self.intercepts.shape), rest

    def _sums(self, labels: Tensor) -> tuple[Tensor, Tensor | None]:
        """Σ_i a and Σ_i r² at these labels."""
        rows = self.intercepts.new_zeros(len(labels), *self.intercepts.shape)
        rows = rows.scatter_(2, labels[..., None], 1.0).flatten(1)
        diagonal = rows @ self.roots.flatten(0, 1).square() if self.roots.numel() else None
        return rows @ self.shifts.flatten(0, 1), diagonal

    def push(self, labels: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """ζ at these labels, which count from zero, and log φ(x₂) - log det ∂ζ/∂x₂."""
        shift, diagonal = self._sums(labels)
        if diagonal is None:
            z, volume = self.frame.potential.push(x)
        else:
            z, hessian = self.frame.potential.derivatives(x)
            z = z + diagonal * x
            volume = log_det(torch.linalg.cholesky_ex(hessian + diagonal.diag_embed()).L)
        log_chart = reference_log_prob(x) - volume - self.frame.scale_log_det()
        return self.frame.unwhiten(z + shift), log_chart

    def log_labels(self, probabilities: Tensor, labels: Tensor) -> Tensor:
        """Σ_i log P(c_i | x₂)."""
        return safe_log(probabilities.gather(2, labels[..., None])).sum((1, 2))

    def _forward(self, x: Tensor) -> Tensor:
        noise, x = self.split(x)
        labels = (noise + self.heights(x)).argmax(2)
        shift, diagonal = self._sums(labels)
        z = self.frame.potential.gradient(x) + shift + (0 if diagonal is None else diagonal * x)
        return torch.cat([labels + 1, self.frame.unwhiten(z)], dim=1)

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density, (n,), of the map's draws at posterior points."""
        count, levels = self.intercepts.shape
        results = []
        for part in self._checked(y, count + self.frame.dim).split(self._block):
            labels = (part[:, :count].long() - 1).clamp(0, levels - 1)
            x = self._invert(labels, self.frame.whiten(part[:, count:]))
            probabilities = one_hot_probabilities(self.heights(x))
            result = self.log_labels(probabilities, labels) + self.push(labels, x)[1]
            results.append(result.where((part[:, :count] == labels + 1).all(1), -torch.inf))
        return torch.cat(results)

    def _invert(self, labels: Tensor, z: Tensor) -> Tensor:
        """x₂ given the labels. Each row has its own potential, which `Potential.invert` cannot."""
        potential, (shift, diagonal) = self.frame.potential, self._sums(labels)
        z = z - shift
        if diagonal is None:
            return potential.invert(z) if self.frame.dim else z
        x = torch.zeros_like(z)
        for _ in range(NEWTON_STEPS):
            gradient, hessian = potential.derivatives(x)
            residual = z - gradient - diagonal * x
            step = torch.linalg.solve(hessian + diagonal.diag_embed(), residual)
            moving = step.norm(dim=1) > NEWTON_TOLERANCE * (1 + x.norm(dim=1))
            for _ in range(HALVINGS):
                left = z - potential.gradient(x + step) - diagonal * (x + step)
                worse = moving & (left.norm(dim=1) >= residual.norm(dim=1))
                if not worse.any():
                    break
                step[worse] /= 2
            x = x + step
            if not moving.any():
                break
        return x

    def __repr__(self) -> str:
        count, levels = self.intercepts.shape
        return (
            f"MeanFieldMap(labels={count}, levels={levels}, continuous={self.frame.dim}, "
            f"scale={self.scale:.3g}, kappa={self.kappa:.3g})"
        )
