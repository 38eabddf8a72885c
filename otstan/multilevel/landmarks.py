"""Modes of the globals that their marginal has shown, and that the last draws must hold.

A later search may lose one: in a deep neck its gradients are noise, and a convex map sees the
density of whole points, whose peaks are not where the mass is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.mixture import Mixture
from otstan.multilevel.design import LEFT_SUMMIT, Design, Summit, around_summit

# A draw belongs to a mode within this many sd, beyond the root of the dimension.
REACH = 4.0
# A mode is lost if it has under a share of the draws that it is due: the first if its mass was
# weighed, and the second if that is only its Gaussian's, which is rough.
WEIGHED_SHARE, ROUGH_SHARE = 0.5, 0.1
# It must be due this many, and the roots of the two counts must be this far apart. With two draws
# to an effective one, that is over four standard errors.
FEWEST_DUE, ROOT_GAP = 20, 3.0


@dataclass(frozen=True)
class Landmarks:
    shared: Tensor
    """The coordinates of the globals."""
    modes: Mixture
    least_share: float = WEIGHED_SHARE

    @classmethod
    def of(cls, design: Design, found: Summit, leads: list[Tensor]) -> Landmarks:
        """The first mode, and those of the leads that have a Gaussian shape."""
        modes, values, scale = [found.gaussian], [found.value], found.gaussian.scale

        def is_known(point: Tensor) -> bool:
            return any(mode.whiten(point[None]).norm() < LEFT_SUMMIT for mode in modes)

        with design.marginal.solving(-math.inf):
            for point in (point for point in leads if not is_known(point)):
                gaussian, settled = around_summit(design.marginal, point, scale @ scale.mT)
                if settled and not is_known(gaussian.center):
                    modes.append(gaussian)
                    values.append(float(design.marginal(gaussian.center[None])))
        masses = scale.new_tensor(values) + torch.stack([mode.scale_log_det() for mode in modes])
        mixture = Mixture(tuple(modes), masses.log_softmax(0))
        return cls(design.grouping.shared, mixture, ROUGH_SHARE)

    def lost(self, points: Tensor) -> tuple[Tensor, float] | None:
        """A mode that these whole points lack: the global that sets it apart, and its weight.

        Points near none of the modes may be of others, and do not count.
        """
        rows, parts = points[:, self.shared], self.modes.parts
        distances = torch.stack([part.whiten(rows).norm(dim=1) for part in parts])
        near = rows[distances.amin(0) < REACH + math.sqrt(len(self.shared))]
        if not len(near):
            return None
        weights, held = self.modes.log_weights.exp(), self.modes.log_shares(near).exp().sum(0)
        due = len(near) * weights
        clear = (due >= FEWEST_DUE) & (due.sqrt() - held.sqrt() > ROOT_GAP)
        lacking = weights.where(clear & (held < self.least_share * due), 0.0)
        if not lacking.any():
            return None
        mode, drawn = parts[int(lacking.argmax())], parts[int(held.argmax())]
        apart = ((mode.center - drawn.center) / mode.widths().minimum(drawn.widths())).abs()
        return self.shared[apart.argmax()], float(lacking.max())
