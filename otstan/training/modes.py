"""Fitting several modes: each one's share of the posterior is a posterior with one mode."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from otstan.correction.weights import Pool, weigh
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import TRAINING_SHARES, Atlas, Defensive
from otstan.options import Convex
from otstan.sampling.sampler import Sampler
from otstan.search.gaussian import gaussian_rounds
from otstan.search.start import Start
from otstan.search.waves import matters
from otstan.targets.density import Density, Derived
from otstan.training.convex import (
    AFFINE_DIVERGENCE,
    can_regress,
    convex_rounds,
    proposal_for,
    training_plan,
)
from otstan.training.cover import STAND_IN_DIVERGENCE, common_frame, cover
from otstan.training.geometry import in_frame
from otstan.training.growth import grow
from otstan.training.trained import Trained

# Overlapping modes shape each other's shares, so the Gaussians are refitted in passes, as in EM.
PASSES, SETTLED_DIVERGENCE, SETTLED_GAIN = 6, 0.002, 0.8
MASS_POINTS = 1024
# With more modes than this, correction is cheaper than training them or their join.
FEW_MODES = 8
# A mode's units are kept unless they raise its divergence by this much.
SWAMPED = 0.3
# Gradients can drive a Gaussian off its mass at a cliff, such as a plateau's edge. One whose
# effective share of points falls below this gives way to the one that it started from, if that
# one's does not, or if it finds this many nats more mass.
SERVING_SHARE, LOST_NATS = 0.3, 1.0


class Share(Derived):
    """The posterior times one part's share of each point. The shares sum to the posterior."""

    def __init__(self, whole: Density, gates: Mixture, index: int) -> None:
        super().__init__(whole)
        self.gates, self.index = gates, index

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(gradient):
            leaf = points.clone().requires_grad_(gradient)
            values = self.whole(leaf) + self.gates.log_shares(leaf)[:, self.index]
            if not gradient:
                return values, None
            return values.detach(), torch.autograd.grad(values.sum(), leaf)[0]


def _atlas(transport: TransportMap, gates: Mixture, charts: Iterable[Defensive]) -> Trained:
    return Trained(Sampler(transport, Atlas(gates, tuple(charts)), gates))


def _log_mass(pool: Pool) -> float:
    """Relative to the pool's estimate of the map's own mass, which cancels most of the noise."""
    return float(pool.log_weights.logsumexp(0) - (pool.log_map - pool.log_proposal).logsumexp(0))


def _refit(job: Job, gates: Mixture) -> tuple[Mixture, list[Pool]]:
    """One pass: each share's Gaussian and mass, without the modes that turn out to have none."""
    gaussians, pools = [], []
    count = max(MASS_POINTS // 4, min(MASS_POINTS, MASS_POINTS * FEW_MODES // len(gates.parts)))
    for index, first in enumerate(gates.parts):
        share = Share(job.density, gates, index)
        *_, gaussian = gaussian_rounds(share, first, job.generator)
        pool = weigh(share, Defensive(gaussian), count, job.generator)
        if pool.ess < SERVING_SHARE * len(pool):
            kept = weigh(share, Defensive(first), count, job.generator)
            if kept.ess > SERVING_SHARE * len(kept) or kept.log_mass > pool.log_mass + LOST_NATS:
                gaussian, pool = first, kept
        gaussians.append(gaussian)
        pools.append(pool)
    masses = gates.log_weights.new_tensor([_log_mass(pool) for pool in pools])
    keep = [i for i, kept in enumerate(matters(gaussians, masses)) if kept] or [0]
    mixture = Mixture(tuple(gaussians[i] for i in keep), masses[keep].log_softmax(0))
    return mixture, [pools[i] for i in keep]


def grow_several(job: Job, start: Start) -> Iterator[Trained]:
    """Ever better maps for a posterior with several modes. The first costs nothing."""
    masses = start.gaussians[0].center.new_tensor(start.log_masses)
    gates = Mixture(tuple(start.gaussians), masses.log_softmax(0))
    yield _atlas(gates.parts[0], gates, map(Defensive, gates.parts))
    misfit, family = float("inf"), job.options.family
    free = family == "auto" and job.options.correct
    for _ in range(PASSES):
        gates, pools = _refit(job, gates)
        if len(gates.parts) == 1:
            yield from grow(job, Start([gates.parts[0]], [0.0], draws=start.draws))
            return
        yield _atlas(gates.parts[0], gates, map(Defensive, gates.parts))
        weights = gates.log_weights.exp().tolist()
        last, misfit = misfit, sum(w * p.divergence for w, p in zip(weights, pools, strict=True))
        job.log("modes", misfit)
        thrifty = free and len(gates.parts) > FEW_MODES
        if thrifty or misfit < SETTLED_DIVERGENCE or misfit > SETTLED_GAIN * last:
            break

    frame = common_frame(gates, job.options.geometry)
    charts = [Defensive(in_frame(gaussian, frame)) for gaussian in gates.parts]
    for index, pool in enumerate(pools):
        chart, poor = charts[index].map, pool.divergence > AFFINE_DIVERGENCE
        if poor and (thrifty or (free and not can_regress(job, job.density.dim))):
            charts[index] = Defensive(chart, TRAINING_SHARES)
        elif isinstance(family, Convex) or (family == "auto" and poor):
            seen: list[Pool] = []
            share = Share(job.density, gates, index)
            rounds = convex_rounds(job, share, chart, training_plan(job), seen)
            trained = within_budget(rounds, chart)
            # Units are sized for the common frame, and can swamp a mode that is far narrower.
            trial = weigh(share, Defensive(trained), MASS_POINTS // 4, job.generator)
            if trial.divergence < pool.divergence + SWAMPED:
                charts[index] = proposal_for(trained, seen)
            else:
                charts[index] = Defensive(chart, TRAINING_SHARES)
    count = 1 if family == "affine" else job.options.convex.components or len(charts)
    # Training the join on the density itself costs ten corrections, and seldom spares one.
    rough = thrifty or (free and misfit > STAND_IN_DIVERGENCE)
    transport = cover(job, gates, [chart.map for chart in charts], count, None if rough else misfit)
    yield _atlas(transport, gates, charts)
