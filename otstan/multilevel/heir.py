"""What a conditional map hands on to a refit with the same globals."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from otstan.job import Job
from otstan.maps.conditional import Nested
from otstan.maps.continuous import TransportMap
from otstan.maps.features import Features
from otstan.maps.proposal import Blend
from otstan.options import Convex
from otstan.potentials.ridge import Ridge
from otstan.training.inherit import carried, carried_factors, is_like


@dataclass(frozen=True)
class Heir:
    """All of it is moved as the new data have moved the globals' Gaussian.

    The groups' own coefficients are not among it: they are cheap to regress again, which also
    serves a new group.
    """

    transport: TransportMap
    features: Features
    centers: Tensor
    """Of the components along the tails."""
    factors: Tensor

    @classmethod
    def of(cls, job: Job, earlier: Nested | None, new: TransportMap) -> Heir | None:
        """None if the posterior has moved too far, or the user wants another kind of map."""
        if earlier is None or not isinstance(blend := earlier.shared, Blend):
            return None
        old, transport, features = earlier.metric.parts[0], blend.map, earlier.local.features
        usual = job.options.geometry == "whitened" and job.options.convex == Convex()
        whitened = isinstance(transport.potential, Ridge) and transport.scale.ndim == 2
        if not (usual and whitened and is_like(old, new)):
            return None
        ratios, axes = (new.widths() / old.widths())[features.axes], features.axes
        knots = new.center[axes] + ratios * (features.knots - old.center[axes])
        return cls(
            carried(transport, old, new),
            features.replace(knots=knots, slopes=features.slopes / ratios),
            new.unwhiten(old.whiten(blend.centers)),
            carried_factors(blend.factors, old, new),
        )
