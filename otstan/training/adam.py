"""First-order training, for potentials with too many parameters to regress on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap
from otstan.targets.density import Density

LogDensity = Callable[[Tensor], Tensor]

DECAYS = (0.9, 0.99)
WARM_UP_STEPS = 10
# No point's pull may exceed this multiple of the batch's median.
PULL_LIMIT = 10.0
# No point's weight counts for more than this many nats above the batch's median.
WEIGHT_LIMIT = 5.0


def _through_map(
    transport: TransportMap, x: Tensor, z: Tensor, by_x: Tensor, by_z: Tensor | float
) -> list[Tensor]:
    """The parameters' gradient of Σ (by_z - H⁻¹ by_x) · z."""
    with torch.no_grad():
        pull = by_z - transport.potential.newton_step(x, z + by_x)[1]
        if isinstance(by_z, Tensor):
            size = pull.norm(dim=1, keepdim=True)
            pull = pull * (PULL_LIMIT * size.median() / size).clamp(max=1)
    parameters = transport.parameters()
    return list(
        torch.autograd.grad(
            (z * pull.nan_to_num(0, 0, 0)).sum(), parameters, materialize_grads=True
        )
    )


def path_gradient(transport: TransportMap, density: Density, x: Tensor) -> list[Tensor]:
    """Minus the reverse KL's gradient, by the path derivative, whose noise vanishes at the optimum.

    It uses the posterior's gradients, which hold d times the information of its values.
    """
    x = x.detach().requires_grad_()
    z, log_det = transport.potential.push(x)
    log_q = (-x.square().sum(1) / 2 - log_det).sum()
    queued: list[Tensor] = []
    leaf = z.detach().requires_grad_()
    values = density(
        transport.unwhiten(leaf),
        meanwhile=lambda: queued.extend(torch.autograd.grad(log_q, x, retain_graph=True)),
    )
    (by_z,) = torch.autograd.grad(values.sum(), leaf)
    sound = values.isfinite()[:, None] / len(x)
    return _through_map(transport, x.detach(), z, queued[0] * sound, by_z * sound)


def score_gradient(transport: TransportMap, log_density: LogDensity, x: Tensor) -> list[Tensor]:
    """Minus the Hellinger distance's gradient, by the scores at fixed points of the posterior.

    Near the border between two modes the path derivative is enormous, and rare points swamp
    the rest. The score stays moderate there, because the border moves with the parameters.
    """
    x = x.detach().requires_grad_()
    z, log_det = transport.potential.push(x)
    log_q = -x.square().sum(1) / 2 - log_det
    with torch.no_grad():
        ratios = (log_density(transport.unwhiten(z)) - log_q).nan_to_num(-1e300)
        roots = ((ratios - ratios.median()).clamp(max=WEIGHT_LIMIT) / 2).exp()
        pulls = (roots / roots.mean() - 1) / len(x)
    by_x, *direct = torch.autograd.grad(
        log_q @ pulls, [x, *transport.parameters()], retain_graph=True, materialize_grads=True
    )
    indirect = _through_map(transport, x.detach(), z, by_x, 0.0)
    return [a + b for a, b in zip(direct, indirect, strict=True)]


def adam_steps(
    transport: TransportMap,
    gradient: Callable[[TransportMap], Sequence[Tensor]],
    rates: Sequence[Tensor | float],
    steps: int,
    decay: float = DECAYS[1],
) -> Iterator[TransportMap]:
    """Ascend with Adam and a cosine schedule, at one rate for each parameter tensor.

    `decay` is that of the squared gradients' mean. This is written out because importing
    torch.optim's machinery takes longer than most fits.
    """
    shapes = [tensor.shape for tensor in transport.parameters()]
    flat = torch.cat([tensor.detach().flatten() for tensor in transport.parameters()])
    rate = torch.cat(
        [
            (r * torch.ones_like(p)).flatten()
            for r, p in zip(rates, transport.parameters(), strict=True)
        ]
    )
    mean, square = torch.zeros_like(flat), torch.zeros_like(flat)

    def rebuilt(values: Tensor) -> TransportMap:
        pieces = values.split([shape.numel() for shape in shapes])
        return transport.with_parameters(p.view(s) for p, s in zip(pieces, shapes, strict=True))

    for step in range(1, steps + 1):
        with torch.enable_grad():
            parts = gradient(rebuilt(flat.clone().requires_grad_()))
        slope = torch.cat([part.flatten() for part in parts]).nan_to_num(0, 0, 0)
        mean.lerp_(slope, 1 - DECAYS[0])
        square.lerp_(slope.square(), 1 - decay)
        spread = (square / (1 - decay**step)).sqrt() + 1e-12
        pace = min(1, step / WARM_UP_STEPS) * (1 + math.cos(math.pi * step / (steps + 1))) / 2
        flat = flat + pace / (1 - DECAYS[0] ** step) * rate * mean / spread
        yield rebuilt(flat)
