"""Convex functions of one variable, F, named after their increasing derivative F′."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Activation:
    integral: Callable[[Tensor], Tensor]
    """F."""
    value: Callable[[Tensor], Tensor]
    """F′."""
    slopes: Callable[[Tensor], tuple[Tensor, Tensor]]
    """F′ and F″."""
    bend: Callable[[Tensor, Tensor, Tensor], Tensor]
    """F‴, from the argument, F′ and F″."""


def _tanh(z: Tensor) -> Tensor:
    # Through the sigmoid, which torch computes several times faster in float64.
    return (z + z).sigmoid_().mul(2).sub_(1)


def _tanh_slopes(z: Tensor) -> tuple[Tensor, Tensor]:
    value = _tanh(z)
    return value, torch.addcmul(z.new_ones(()), value, value, value=-1)


def _softsign_slopes(z: Tensor) -> tuple[Tensor, Tensor]:
    inverse = 1 / (1 + z.abs())
    return z * inverse, inverse * inverse


def _sqnl_integral(z: Tensor) -> Tensor:
    size = z.abs()
    inner = size.clamp(max=2)
    return inner**2 / 2 - inner**3 / 12 + (size - inner)


def _sqnl_slopes(z: Tensor) -> tuple[Tensor, Tensor]:
    inner = z.clamp(-2, 2)
    return inner * (1 - inner.abs() / 4), 1 - inner.abs() / 2


def _squareplus_parts(z: Tensor) -> tuple[Tensor, Tensor]:
    """(z + √(z² + 4)) / 2, and the reciprocal of that root, which torch takes twice as fast."""
    squares = torch.addcmul(z.new_full((), 4), z, z)
    inverse = squares.rsqrt()
    return torch.addcmul(z, squares, inverse).mul_(0.5), inverse


def _squareplus(z: Tensor) -> Tensor:
    return _squareplus_parts(z)[0]


def _squareplus_slopes(z: Tensor) -> tuple[Tensor, Tensor]:
    value, inverse = _squareplus_parts(z)
    return value, value * inverse


ACTIVATIONS = {
    "tanh": Activation(
        integral=lambda z: z.abs() + (-2 * z.abs()).exp().log1p() - math.log(2),
        value=_tanh,
        slopes=_tanh_slopes,
        bend=lambda z, value, slope: (value * slope).mul_(-2),
    ),
    "softsign": Activation(
        integral=lambda z: z.abs() - z.abs().log1p(),
        value=lambda z: z / (1 + z.abs()),
        slopes=_softsign_slopes,
        bend=lambda z, value, slope: -2 * z.sign() * slope / (1 + z.abs()),
    ),
    "sqnl": Activation(
        integral=_sqnl_integral,
        value=lambda z: _sqnl_slopes(z)[0],
        slopes=_sqnl_slopes,
        bend=lambda z, value, slope: -z.sign() * (slope > 0) / 2,
    ),
    # Unbounded on one side, which lets the map stretch one tail more than the other.
    "squareplus": Activation(
        integral=lambda z: z * _squareplus(z) / 2 + (z / 2).asinh(),
        value=_squareplus,
        slopes=_squareplus_slopes,
        bend=lambda z, value, slope: (z * z).add_(4).rsqrt_().pow(3).mul_(2),
    ),
}
