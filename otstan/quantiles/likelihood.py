"""Convex maps fitted to draws, by maximum likelihood."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.continuous import TransportMap, reference_log_prob
from otstan.maps.mixture import Mixture
from otstan.options import Convex, Options
from otstan.potentials.quadratic import QuadraticForm
from otstan.potentials.ridge import Ridge
from otstan.potentials.scores import moved, scores
from otstan.quantiles.clusters import gaussians
from otstan.targets.torch_target import Target, TorchDensity
from otstan.training.cover import common_frame, cover
from otstan.training.geometry import in_frame
from otstan.training.regression import FIRST_DAMPING, damped_step
from otstan.training.units import parameter_count, unit_count, with_units

# As many draws again judge each step.
TRAINING_DRAWS, DRAWS_PER_PARAMETER = 4000, 4
STEPS, PATIENCE = 40, 3
# A step counts as progress if it gains this many nats a draw: far less than contours can show.
PROGRESS = 1e-3
# Units are kept if they beat the affine map by this many standard errors, on the judging draws.
SIGNIFICANCE = 2.0
INVERSE_TOLERANCE = 1e-4


def map_of_draws(
    draws: Tensor, labels: Tensor, stand_in: Mixture, generator: torch.Generator
) -> TransportMap:
    """The whitened map onto draws with the given modes. `stand_in` is a density near theirs."""
    gates = gaussians(draws, torch.nn.functional.one_hot(labels).to(draws))
    if len(gates.parts) == 1:
        return _with_shape(gates.parts[0], draws, generator)
    frame = common_frame(gates, "whitened")
    charts = [
        _with_shape(in_frame(part, frame), draws[labels == index], generator)
        for index, part in enumerate(gates.parts)
    ]
    normal = all(isinstance(chart.potential, QuadraticForm) for chart in charts)
    job = Job(TorchDensity(Target(stand_in.log_prob, frame.dim)), Options(), generator)
    return cover(job, gates, charts, len(charts), misfit=0.0 if normal else math.inf)


def _with_shape(affine: TransportMap, draws: Tensor, generator: torch.Generator) -> TransportMap:
    """Add units, and train them by Fisher scoring with Levenberg-Marquardt damping."""
    size = parameter_count(affine.dim, unit_count(affine.dim, Convex()))
    if size > min(len(draws) / 2, TRAINING_DRAWS) / DRAWS_PER_PARAMETER:
        return affine
    assert isinstance(affine.potential, QuadraticForm)
    z = affine.whiten(draws[: 2 * TRAINING_DRAWS])
    half = len(z) // 2
    x = affine.potential.invert(z)
    plain = reference_log_prob(x) - affine.potential.log_det()

    def placed(potential: Ridge, start: Tensor) -> tuple[Ridge, Tensor, Tensor]:
        x = potential.invert(z, start, INVERSE_TOLERANCE)
        return potential, x, reference_log_prob(x) - potential.push(x)[1] - plain

    def tried(step: Tensor) -> tuple[tuple[Ridge, Tensor, Tensor], float]:
        trial = placed(moved(potential, step), x)
        return trial, float((trial[2] - gains)[:half].mean())

    potential, x, gains = placed(with_units(affine.potential, Convex(), generator), x)
    best, best_gains, stale, damping = potential, gains[half:], 0, FIRST_DAMPING
    for _ in range(STEPS):
        design = scores(potential, x[:half]).nan_to_num(0, 0, 0).double()
        (potential, x, gains), damping = damped_step(
            (potential, x, gains), design @ design.mT / half, design.mean(1), damping, tried
        )
        progress = float(gains[half:].mean() - best_gains.mean())
        if progress > 0:
            best, best_gains = potential, gains[half:]
        stale = 0 if progress > PROGRESS else stale + 1
        if stale == PATIENCE:
            break
    better = best_gains.mean() > SIGNIFICANCE * best_gains.std() / math.sqrt(len(best_gains))
    return affine.replace(potential=best) if better else affine
