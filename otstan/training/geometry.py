"""Frames: the coordinates in which a map is the gradient of a convex function."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.maps.matching import triangular
from otstan.potentials.quadratic import Quadratic, identity


def root_of(gaussian: TransportMap) -> Tensor:
    """A (d, d) matrix R such that R Rᵀ is an affine map's covariance."""
    return gaussian.spread(identity(gaussian.center)).mT


def euclidean_frame(gaussian: TransportMap) -> TransportMap:
    """A frame with no rotation and one scale for all coordinates."""
    scale = (gaussian.scale_log_det() / gaussian.dim).exp()
    return TransportMap(
        gaussian.center, scale.repeat(gaussian.dim), Quadratic.standard(gaussian.center)
    )


def in_frame(gaussian: TransportMap, frame: TransportMap) -> TransportMap:
    """The affine map onto the same Gaussian that is a convex gradient in `frame`.

    Its matrix is the symmetric square root of the whitened covariance.
    """
    centered = frame.replace(center=torch.zeros_like(frame.center))
    vectors, sizes, _ = torch.linalg.svd(centered.whiten(root_of(gaussian).mT).mT)
    mean = gaussian.forward(torch.zeros_like(frame.center)[None])
    factor = triangular(vectors * sizes.sqrt())
    return frame.replace(potential=Quadratic(frame.whiten(mean)[0], factor))


def in_geometry(gaussian: TransportMap, geometry: str) -> TransportMap:
    return in_frame(gaussian, euclidean_frame(gaussian)) if geometry == "euclidean" else gaussian
