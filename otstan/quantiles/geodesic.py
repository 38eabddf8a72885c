"""From the prior to the posterior: the W2 distance, and draws along the way."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otstan.checks.diagnosis import Diagnosis
from otstan.errors import ArgumentError, OtstanWarning, warn
from otstan.options import Options, checked_device, whole_number
from otstan.pipeline import solve
from otstan.posterior import Drawn, Posterior, solved
from otstan.potentials.quadratic import QuadraticForm
from otstan.quantiles import calibration
from otstan.quantiles.coupling import bures_frame, couple
from otstan.quantiles.names import unconstrained
from otstan.quantiles.queries import computing
from otstan.sampling.sample import Sample
from otstan.stan import StanDensity, open_model
from otstan.targets.density import Density
from otstan.targets.torch_target import Target, TorchDensity
from otstan.training.geometry import root_of

# The covariances are dense.
LARGEST_DIMENSION = 1000
# A tail that falls as x^-α has no variance for α ≤ 2. Hill's estimate of α from the largest 1%
# of 50,000 draws has a standard error of 0.09 there, and is about 2.8 for a Student-t(3).
# `pareto_shape` is twice as noisy, and could not tell the two apart.
TAIL_SHARE, SMALLEST_TAIL_INDEX = 0.01, 2.3
# A larger error, as a share of W2 or of the posterior's spread, means a poor potential.
LARGEST_GAP = 0.03
SAME_SCALE = 1e-6


@dataclass(frozen=True)
class Geodesic:
    """Straight paths from the prior's draws to the posterior's, row by row."""

    density: Density
    ends: tuple[Tensor, Tensor]
    diagnosis: Diagnosis
    seed: int

    def at(self, t: float, draws: int) -> Drawn:
        if not isinstance(t, Real) or not 0 <= t <= 1:
            raise ArgumentError(f"t must be a number from 0 to 1, but is {t!r}.")
        start, end = self.ends
        draws = min(whole_number("draws", draws, 1, max(4000, len(end))), len(end))
        points = start[:draws].lerp(end[:draws], float(t))
        values = self.density.outputs(points, self.seed)
        ess = min(self.diagnosis.ess, draws)
        diagnosis = replace(self.diagnosis, ess=ess)
        sample = Sample(points, values, None, np.full(values.shape[1], ess), diagnosis)
        return Drawn(self.density, sample, 0)


def transport_from(
    posterior: Posterior, prior: Any, data: Any, include_paths: Any
) -> tuple[float, float, Geodesic]:
    """W2, its error, and the paths. `prior` is a posterior, or a model to fit."""
    if calibration.continuous_map(posterior).dim > LARGEST_DIMENSION:
        raise ArgumentError(f"transport_from is limited to {LARGEST_DIMENSION:,} parameters.")
    before = _fitted(posterior, prior, data, include_paths)
    seed = calibration.derived_seed(posterior, 5)
    generator = torch.Generator().manual_seed(seed)
    first, second = calibration.exact_draws(before), calibration.exact_draws(posterior)
    _check_proper(first.diagnosis)
    calibration.check_precision(posterior)
    count = min(len(first.values), len(second.values))
    with computing():
        source = _on_scale_of(posterior.density, before.density, first.values)
        same = source.shape == first.points.shape and source.allclose(
            first.points.cpu(), SAME_SCALE
        )
        if same and _is_gaussian(before) and _is_gaussian(posterior):
            ends, w2, error = _between_gaussians(before, posterior, count, generator)
        else:
            source, target = (
                draws[torch.randperm(len(draws), generator=generator)[:count]]
                for draws in (source, second.points.cpu())
            )
            ends, w2, error = _between_samples(source, target, generator)
    note = "These draws lie on the geodesic to the posterior, whose draws the verdict is about."
    diagnosis = replace(second.diagnosis, notes=[note])
    return w2, error, Geodesic(posterior.density, ends, diagnosis, seed % 2**31)


def _fitted(posterior: Posterior, prior: Any, data: Any, include_paths: Any) -> Posterior:
    if not isinstance(prior, Posterior):
        own = posterior.density
        if data is None and isinstance(own, StanDensity) and not isinstance(prior, Target):
            data = own.data or None
        if isinstance(prior, Target) and data is not None:
            raise ArgumentError("A Target takes no data: its function holds them.")
        seed = calibration.derived_seed(posterior, 4)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OtstanWarning)
            density = (
                TorchDensity(prior)
                if isinstance(prior, Target)
                else open_model(prior, data, include_paths=include_paths, seed=seed % 2**31)
            )
            options = Options(seed=seed, device=checked_device("auto"))
            prior = solved(density, options, solve, progress=True)
    ours, theirs = posterior.layout, prior.layout
    for name in ours.parameters:
        found = theirs.variables.get(name)
        if found is None or found.dimensions != ours.variables[name].dimensions:
            shape = tuple(ours.variables[name].dimensions)
            raise ArgumentError(f"The prior has no parameter '{name}' of shape {shape}.")
    _check_proper(prior.diagnosis)
    return prior


def _check_proper(diagnosis: Diagnosis) -> None:
    if diagnosis.verdict == "unreliable":
        raise ArgumentError(
            "The prior must be proper, and this one is improper or could not be sampled. Give "
            f"every parameter a proper distribution. Its fit says: {' '.join(diagnosis.reasons)}"
        )


def _on_scale_of(posterior: Density, prior: Density, values: Any) -> Tensor:
    """The prior's draws, matched by name, on the posterior's unconstrained scale."""
    columns = prior.layout.select(posterior.layout.parameters)
    try:
        return unconstrained(posterior, values[:, columns])
    except ArgumentError as error:
        raise ArgumentError(
            f"The prior's draws do not fit the model's constraints. {error}"
        ) from None


def _is_gaussian(posterior: Posterior) -> bool:
    return calibration.is_exact(posterior) and isinstance(
        getattr(posterior.map, "potential", None), QuadraticForm
    )


def _between_gaussians(
    prior: Posterior, posterior: Posterior, count: int, generator: torch.Generator
) -> tuple[tuple[Tensor, Tensor], float, float]:
    maps = [end.map.to("cpu") for end in (prior, posterior)]
    start, end = (m.forward(torch.zeros_like(m.center)[None]) for m in maps)
    p, q, _ = bures_frame(*map(root_of, maps))
    z = maps[0].reference(count, generator)
    w2 = float(((start - end).square().sum() + (p - q).square().sum()).sqrt())
    return (start + z @ p.mT, end + z @ q.mT), w2, 0.0


def _between_samples(
    source: Tensor, target: Tensor, generator: torch.Generator
) -> tuple[tuple[Tensor, Tensor], float, float]:
    finite = min(map(_tail_index, (source, target))) >= SMALLEST_TAIL_INDEX
    coupling = couple(source, target, generator, train=finite)
    ends, w2 = (coupling.sources, target), math.sqrt(coupling.cost)
    if not finite:
        warn(
            "A tail is too heavy for a finite variance, as a Cauchy prior's is, so W2 is infinite. "
            "The geodesic has the right ends, but no path is optimal."
        )
        return ends, math.inf, math.inf
    lower = math.sqrt(max(coupling.bound, 0))
    gap, size = abs(w2 - lower) + coupling.misfit, max(w2, float(target.var(0).sum().sqrt()))
    if gap > LARGEST_GAP * size:
        warn(
            f"The transport is only approximate: W2 may be off by {gap:.2g}, and the geodesic's "
            "start has the prior's marginals but not all of its dependence."
        )
    noise = math.sqrt(coupling.cost + coupling.cost_error) - w2
    return ends, max(w2, lower), gap + noise


def _tail_index(draws: Tensor) -> float:
    """The smallest of Hill's estimates over the coordinates, beyond the bulk of each."""
    largest = (draws - draws.median(0).values).abs().topk(int(TAIL_SHARE * len(draws)) + 2, dim=0)
    return float(1 / (largest.values[:-1] / largest.values[-1]).log().mean(0).max())
