"""One convex map onto all the modes: a smooth maximum of their potentials."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import triangular
from otstan.maps.mixture import Mixture
from otstan.potentials.maximum import Maximum
from otstan.potentials.quadratic import QuadraticForm, identity
from otstan.potentials.ridge import Ridge
from otstan.training.adam import adam_steps, score_gradient
from otstan.training.convex import unit_rates
from otstan.training.geometry import euclidean_frame, in_frame, root_of
from otstan.training.units import with_units

# In the exact map, points within δ of a cell's border go to the mode's tail beyond Φ⁻¹(δ). Each
# soft temperature serves one range of δ, and moves its points by that stretch of the tail. Both
# are scaled by the typical gap between modes; the rest of the way is left to a hard maximum.
LAYER_WIDTHS = (0.5, 0.12, 0.025, 0.004, 4e-4)
LAYER_REACHES = (1.5, 1.5, 1.3, 1.2, 1.2)
HARD_WIDTH = 2e-5
LARGEST_SOFT_SHARE = 0.9

BALANCE_POINTS, SMALL_BALANCE_POINTS = 2**15, 2**12
BALANCE_STEPS, BALANCE_TOLERANCE, BALANCE_SMOOTHING = 40, 5e-4, 0.05
RECENTERINGS = 3
STEPS, BATCH, COSTLY_BATCH, RATE = 250, 512, 192, 0.04
# A rare point on a border has a huge score. Adam must soon forget it, or training stalls there.
DECAY = 0.9
# Each point costs d³. Corrected draws do not depend on this map, so past this d its batch shrinks.
FULL_BATCH_DIM, SMALLEST_BATCH = 20, 32
# The Gaussians stand in for the posterior, at no cost, when they are this close to it.
STAND_IN_DIVERGENCE = 0.02
JUDGING_POINTS = 4096
# Splitting a Gaussian puts its halves this many sd either side, which keeps its moments.
SPLIT_OFFSET = 0.6


def _pooled(parts: Sequence[TransportMap], weights: Tensor, *, between: bool) -> TransportMap:
    """The Gaussian with the parts' mean and average covariance, plus the spread of their means."""
    centers = torch.stack([part.center for part in parts])
    weights = weights / weights.sum()
    mean = weights @ centers
    roots = [w.sqrt() * root_of(part) for w, part in zip(weights, parts, strict=True)]
    if between:
        roots.append((weights.sqrt()[:, None] * (centers - mean)).mT)
    return TransportMap.gaussian(mean, triangular(torch.cat(roots, dim=1)))


def common_frame(gates: Mixture, geometry: str) -> TransportMap:
    pooled = _pooled(gates.parts, gates.log_weights.exp(), between=False)
    return euclidean_frame(pooled) if geometry == "euclidean" else pooled


def _resized(gates: Mixture, count: int) -> Mixture:
    """Merge the closest parts, or split the heaviest, until there are `count`."""
    parts, weights = list(gates.parts), list(gates.log_weights.exp())
    frame = common_frame(gates, "whitened")
    while len(parts) > count:
        z = frame.whiten(torch.stack([part.center for part in parts]))
        mass = torch.stack(weights)
        ward = torch.cdist(z, z).square() / (1 / mass + 1 / mass[:, None])
        first, second = sorted(divmod(int(ward.fill_diagonal_(math.inf).argmin()), len(parts)))
        parts[first] = _pooled(
            [parts[first], parts.pop(second)], mass[[first, second]], between=True
        )
        weights[first] = weights[first] + weights.pop(second)
    while len(parts) < count:
        index = int(torch.stack(weights).argmax())
        center, root = parts[index].center, root_of(parts[index])
        axis = identity(center)[len(parts) % len(center)]
        scale = triangular(root * (1 - axis * (1 - math.sqrt(1 - SPLIT_OFFSET**2))))
        offset = SPLIT_OFFSET * root @ axis
        parts[index] = TransportMap.gaussian(center - offset, scale)
        parts.append(TransportMap.gaussian(center + offset, scale))
        weights[index] = weights[index] / 2
        weights.append(weights[index])
    return Mixture(tuple(parts), torch.stack(weights).log())


def cover(
    job: Job, gates: Mixture, charts: list[TransportMap], count: int, misfit: float | None
) -> TransportMap:
    """The map with `count` components. `misfit` is the gates' divergence from the posterior.

    Without it the map is only placed and balanced: training cannot spare its draws correction.
    """
    frame = common_frame(gates, job.options.geometry)
    cells = gates
    if count != len(charts):
        cells = _resized(gates, count)
        charts = [in_frame(part, frame) for part in cells.parts]
        if job.options.family != "affine":
            charts = [_given_units(job, chart) for chart in charts]
    if job.options.family == "affine":
        return charts[0]
    if misfit is None:
        x = _sobol(job, 2 * SMALL_BALANCE_POINTS)
        first, gap = _joined(frame, charts, cells, x[:SMALL_BALANCE_POINTS])
        return _balanced(first, cells, gap, x, by_cell=True)
    affordable = job.density.allowance >= STEPS * COSTLY_BATCH + 2 * JUDGING_POINTS
    target: Callable[[Tensor], Tensor] = gates.log_prob
    batch = BATCH
    if misfit > STAND_IN_DIVERGENCE and affordable:
        target, batch = job.density, COSTLY_BATCH
    if job.options.correct and count > 1:
        batch = max(
            SMALLEST_BATCH, min(batch, int(BATCH * (FULL_BATCH_DIM / job.density.dim) ** 3))
        )

    x = _sobol(job, BALANCE_POINTS)
    first = charts[0]
    rates: list[Tensor | float] = []
    if count > 1:
        first, gap = _joined(frame, charts, cells, x[:SMALL_BALANCE_POINTS])
        first = _balanced(first, cells, gap, x, by_cell=cells is not gates)
        rates = [RATE * gap / 4, RATE * 2, RATE * 2]
    parts = first.potential.parts if isinstance(first.potential, Maximum) else (first.potential,)
    rates = [r for part in parts for r in unit_rates(part, RATE)] + rates  # type: ignore[arg-type]

    def gradient(current: TransportMap) -> Sequence[Tensor]:
        return score_gradient(current, target, current.reference(batch, job.generator))

    last = within_budget(adam_steps(first, gradient, rates, STEPS, DECAY), first)
    if count > 1 and cells is gates:
        last = _balanced(last, cells, gap, x, by_cell=False)
    return max((first, last), key=lambda m: _overlap(m, target, x[:JUDGING_POINTS]))


def _given_units(job: Job, chart: TransportMap) -> TransportMap:
    assert isinstance(chart.potential, QuadraticForm)
    return chart.replace(potential=with_units(chart.potential, job.options.convex, job.generator))


def _sobol(job: Job, count: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(job.density.dim, scramble=True, seed=job.seed())
    unit = engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    return torch.special.ndtri(unit).to(job.options.device)


def _overlap(transport: TransportMap, target: Callable[[Tensor], Tensor], x: Tensor) -> float:
    points, log_map = transport.push(x)
    return float(((target(points) - log_map) / 2).nan_to_num(-math.inf).logsumexp(0))


def _joined(
    frame: TransportMap, charts: list[TransportMap], cells: Mixture, x: Tensor
) -> tuple[TransportMap, float]:
    """The untrained maximum, and the typical gap between neighbouring modes, in sd."""
    means = frame.whiten(torch.stack([part.center for part in cells.parts]))
    distances = torch.cdist(means, means).fill_diagonal_(math.inf)
    gap = float(cells.log_weights.exp() @ distances.amin(1))
    soft = means.new_tensor(LAYER_REACHES) / gap
    soft = soft * (LARGEST_SOFT_SHARE / soft.sum()).clamp(max=1)
    parts = tuple(c.potential for c in charts if isinstance(c.potential, QuadraticForm | Ridge))
    heights = torch.stack([part.value(x).mean() for part in parts])
    temperatures = gap * means.new_tensor([*LAYER_WIDTHS, HARD_WIDTH])
    shares = torch.cat([soft, 1 - soft.sum(0, keepdim=True)])
    transport = frame.replace(potential=Maximum(parts, -heights, temperatures.log(), shares.log()))

    # A cell is not centred on the origin, so each part is shifted to put its draws on its mode.
    for _ in range(RECENTERINGS):
        transport = _balanced(transport, cells, gap, x, by_cell=True)
        potential = transport.potential
        assert isinstance(potential, Maximum)
        member = torch.nn.functional.one_hot(potential.heights(x).argmax(1), len(parts)).to(x)
        sizes = member.sum(0)[:, None]
        errors = (sizes * means - member.mT @ potential.gradient(x)) / (sizes + 1)
        shifted = tuple(_shifted(p, e) for p, e in zip(potential.parts, errors, strict=True))
        transport = transport.replace(potential=potential.replace(parts=shifted))
    return transport, gap


def _shifted(part: QuadraticForm | Ridge, by: Tensor) -> QuadraticForm | Ridge:
    if isinstance(part, Ridge):
        return part.replace(base=_shifted(part.base, by))
    return part.replace(shift=part.shift + by)


def _balanced(
    transport: TransportMap, cells: Mixture, gap: float, x: Tensor, *, by_cell: bool
) -> TransportMap:
    """Solve for the intercepts that give each mode its mass, by a damped Newton method.

    Training alone would favour the modes that the map fits best. Mass is counted by cell, or by
    where the draws land, which differs when modes overlap.
    """
    potential = transport.potential
    assert isinstance(potential, Maximum)
    wanted = cells.log_weights.exp()
    heights = potential.heights(x)
    smoothing = BALANCE_SMOOTHING * gap
    change, bias = torch.zeros_like(wanted), torch.zeros_like(wanted)
    for _ in range(1 if by_cell else RECENTERINGS + 1):
        if not by_cell:
            current = transport.replace(
                potential=potential.replace(intercepts=potential.intercepts + change)
            )
            landed = cells.log_shares(current.forward(x)).exp().mean(0)
            if (landed - wanted).abs().max() < BALANCE_TOLERANCE:
                break
            bias = landed - ((heights + change) / smoothing).softmax(1).mean(0)
        for _ in range(BALANCE_STEPS):
            weights = ((heights + change) / smoothing).softmax(1).clamp(min=1e-30)
            masses = weights.mean(0)
            error = (wanted - bias).clamp(min=wanted / 10) - masses
            if error.abs().max() < BALANCE_TOLERANCE / 10:
                break
            jacobian = (masses.diag() - weights.mT @ weights / len(x)) / smoothing
            damping = (error.abs() + 1e-9) / gap
            change = change + torch.linalg.solve(jacobian + damping.diag(), error - error.mean())
    return transport.replace(potential=potential.replace(intercepts=potential.intercepts + change))
