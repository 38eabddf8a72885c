"""Jumps between labellings that carry the parameters from one Gaussian to the other.

Labels that stand in for each other, as those of collinear covariates do, have effects that do not
add up. With few labels, each labelling that a chain meets can have its own Laplace approximation.
"""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.discrete.effects import Effects, nearest_peak
from otstan.discrete.labels import Given, LabelDensity
from otstan.maps.continuous import reference_log_prob, standard_normal
from otstan.maps.mixture import uniform

# Each labelling costs an optimisation. This is twelve binary labels.
MOST_LABELLINGS = 4096


def can_leap(density: LabelDensity, effects: Effects) -> bool:
    return effects.measured and 1 < density.levels**density.count <= MOST_LABELLINGS


class Leaps:
    """A Gaussian depends on its labelling alone, so the acceptance tests are exact."""

    def __init__(self, density: LabelDensity, effects: Effects) -> None:
        self.density, self.effects = density, effects
        self.known: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}

    def _gaussians(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and Cholesky factor for each row of labels."""
        base, keys = self.effects.modes.parts[0], list(map(tuple, labels.tolist()))
        for row, key in zip(labels[:, None], keys, strict=True):
            if key not in self.known:
                center, log_scale = self.effects.place(row, base.center[None])
                guess = base.replace(center=center[0], scale=log_scale.exp().mT * base.scale)
                found = nearest_peak(Given(self.density, row), guess)
                gaussian = guess if found is None else found[1]
                self.known[key] = gaussian.center, gaussian.scale
        centers, factors = zip(*(self.known[key] for key in keys), strict=True)
        return torch.stack(centers), torch.stack(factors)

    def _at(self, labels: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Whole points from standardised ones, and the log density of the latter."""
        centers, factors = self._gaussians(labels)
        points = self.density.join(labels, centers + (factors @ x[..., None])[..., 0])
        return points, self.density(points) + factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def sweep(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """Propose fresh parameters, and then another level for each label in turn."""
        density, count = self.density, len(points)
        labels, continuous = density.split(points)
        centers, factors = self._gaussians(labels)
        offsets = (continuous - centers)[..., None]
        x = torch.linalg.solve_triangular(factors, offsets, upper=False)[..., 0]
        fresh = standard_normal(count, density.continuous, generator).to(x)
        values, new = self._at(labels, x)[1], self._at(labels, fresh)[1]
        gain = new - values - reference_log_prob(fresh) + reference_log_prob(x)
        accepted = uniform(count, x, generator).log() < gain
        x, values = fresh.where(accepted[:, None], x), new.where(accepted, values)
        for row in range(density.count):
            changed = labels.clone()
            steps = torch.randint(1, density.levels, (count,), generator=generator).to(x.device)
            changed[:, row] = (changed[:, row] + steps) % density.levels
            new = self._at(changed, x)[1]
            # Barker's rule: under Metropolis's, labels that hardly matter would flip in step.
            accepted = uniform(count, x, generator) < (new - values).sigmoid()
            labels, values = changed.where(accepted[:, None], labels), new.where(accepted, values)
        return self._at(labels, x)[0]
