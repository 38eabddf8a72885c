"""Fitting the conditional map: the globals' map to their marginal, and the locals' on the way."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otstan.correction.weights import Pool
from otstan.job import Job, within_budget
from otstan.maps.conditional import ConditionalMap, LocalMap, Nested
from otstan.maps.continuous import TransportMap
from otstan.maps.curves import RESOLUTIONS
from otstan.maps.features import Features
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import TRAINING_SHARES, Atlas, Blend, Defensive, Proposal
from otstan.multilevel.design import Design, Summit, balanced
from otstan.multilevel.heir import Heir
from otstan.multilevel.landmarks import Landmarks
from otstan.multilevel.marginal import Solved
from otstan.multilevel.necks import stray_groups
from otstan.multilevel.rivals import rivals
from otstan.multilevel.sampler import ConditionalSampler
from otstan.multilevel.scouts import ascents, by_ascents, by_scans, by_search, coupled_modes
from otstan.multilevel.smoothing import DEEPEST_NATS, MOST_FEATURES, POINTS_PER_FEATURE, smoothed
from otstan.potentials.ridge import Ridge
from otstan.sampling.sampler import Sampler
from otstan.search.start import find_start
from otstan.search.survey import Extent
from otstan.training.convex import add_units, convex_rounds
from otstan.training.geometry import in_geometry
from otstan.training.modes import grow_several
from otstan.training.regression import Regression
from otstan.training.tails import Tails, with_tails
from otstan.training.units import MOST_PARAMETERS, parameter_count, unit_count

# Larger groups stay Gaussian. Curves are tried this many sd from the mode, and are used if they
# gain CURVE_GAIN nats. Fine ones are if coarse ones leave the marginal off by FINER_GAIN.
LARGEST_CURVED, REACH, CURVE_GAIN, FINER_GAIN = 3, 1.5, 0.05, 0.3
# From straight lines, many skewed groups take more steps than one solution is allowed.
CURVE_SOLVES = 4
FEWEST_POINTS, MOST_POINTS, STEPS = 96, 320, 4
FEWEST_ROUNDS, MOST_ROUNDS = 3, 8
# Training ends once the globals' map is this close on fresh points, or has stopped gaining.
GOAL, PROGRESS, INHERITED_GOAL = 0.15, 0.8, 0.05
# So few points cannot improve on a map this close, and undamped steps would fit their noise.
CLOSE, LEAST_DAMPING = 0.01, 0.01
ROUGH_DIVERGENCE = 1.5
# The tails have components of their own, so the map's defensive shares are small.
MAIN_SHARES = (0.92, 0.04, 0.01, 0.03)
# The first rounds' regressions only give the solver its starts.
EARLY_FEATURES = 12
MODE_POINTS, METRIC_POINTS = 512, 256


@dataclass(frozen=True)
class Fitted:
    sampler: Sampler
    design: Design
    starts: int
    extent: Extent | None
    expected: float | None = None
    """The divergence of the earlier fit that it came from."""


def fit_conditional(
    job: Job, design: Design, found: Summit, seen: list[Landmarks], earlier: Nested | None = None
) -> Fitted | None:
    """None if the globals' marginal has no mode to build on, or more than a map can cover.

    Several modes are added to `seen` in either case.
    """
    if not (found.settled and design.parts):
        return None
    marginal, extent = design.marginal, None
    inner = Job(marginal, replace(job.options, family="auto"), job.generator, inner=True)
    with job.stage("start"):
        runs = ascents(job, design, found, dispersed=earlier is not None)
        found = _with_curves(design, found)
        leads = by_ascents(design, found, runs) + by_search(job, design, found)
        places = [design.point(place)[None] for place in (found.gaussian.center, *leads)]
    gaussian, sampler = found.gaussian, None
    with job.stage("training"):
        if not leads and sum(len(part.values) for part in design.parts) > gaussian.dim:
            marginal.floor = found.value - DEEPEST_NATS
            heir = Heir.of(job, earlier, gaussian)
            if proposal := _one(job, inner, design, gaussian, heir):
                modes, features = Mixture.of(gaussian), heir.features if heir else None
                sampler = _sampler(job, design, proposal.map, proposal, modes, features)
    if sampler and design.map:
        with job.stage("start"):
            leads, extent = by_scans(job, design, found, design.map)
            places += [design.point(place)[None] for place in leads]
    if leads:
        with job.stage("training"):
            seen.append(Landmarks.of(design, found, leads))
            design.map, marginal.floor = None, -math.inf
            shared = _several(inner, design, torch.stack([gaussian.center, *leads]))
            seen += [Landmarks(design.grouping.shared, shared[2])] if shared else []
            sampler = _sampler(job, design, *shared) if shared else None
        design.leads += [] if sampler else places
    if sampler is None:
        return None
    assert isinstance(sampler.proposal, Nested)
    with job.stage("check"):
        grouping, strays = design.grouping, None
        apart = not grouping.loose and len(grouping.members) > 1
        if apart:
            strays = stray_groups(marginal, sampler.proposal.metric, job.generator)
        if strays is None and (grouping.bridge or not apart) and job.options.search != 0:
            strays = coupled_modes(job, design, found, places)
        if job.options.search != 0:
            others = rivals(job, design, sampler.proposal.metric, seen)
            if others is not None:
                strays = others if strays is None else torch.cat([strays, others])
    design.leads += [] if strays is None else [strays]
    return Fitted(sampler.replace(scattered=strays), design, len(runs.points), extent)


def polished(fitted: Fitted, pool: Pool) -> Fitted | None:
    """With the globals' map trained on a pool of whole points too. None if it cannot be.

    A point's density over its locals' proposal is a noisy estimate of the marginal.
    """
    sampler, nested = fitted.sampler, fitted.sampler.proposal
    if not (isinstance(nested, Nested) and isinstance(blend := nested.shared, Blend)):
        return None
    transport, points = blend.map, pool.points[:, nested.local.grouping.shared]
    if not isinstance(transport.potential, Ridge):
        return None
    x, log_shared = transport.inverse(points), blend.log_prob(points)
    own = Pool(points, pool.log_weights + log_shared, log_shared, transport.push(x)[1])
    transport = Regression(len(own), STEPS, least=LEAST_DAMPING).improved(transport, x, own)
    nested = nested.replace(shared=blend.replace(main=blend.main.replace(map=transport)))
    return replace(
        fitted,
        sampler=sampler.replace(map=ConditionalMap(transport, nested.local), proposal=nested),
    )


def refitted(job: Job, fitted: Fitted) -> Fitted:
    """With the local map regressed again, on all that has been solved since."""
    sampler = fitted.sampler
    transport, proposal = sampler.map, sampler.proposal
    assert isinstance(transport, ConditionalMap) and isinstance(proposal, Nested)
    sampler = _sampler(job, fitted.design, transport.shared, proposal.shared, proposal.metric)
    return replace(fitted, sampler=sampler)


def _with_curves(design: Design, found: Summit) -> Summit:
    """Start the design afresh around the mode, with curves as fine as pay, and their Gaussian."""
    grouping, marginal, gaussian = design.grouping, design.marginal, found.gaussian

    def around(gaussian: TransportMap) -> Solved:
        places = gaussian.center + REACH * torch.cat([gaussian.scale.mT, -gaussian.scale.mT])
        for _ in range(CURVE_SOLVES if design.resolution else 1):
            solved = marginal.solve(places)
            if solved.misfits.median().isfinite() or not solved.values.isfinite().all():
                break
            design.parts = [solved]
        return solved

    best = straight = around(gaussian)
    if grouping.members.shape[1] <= LARGEST_CURVED and not grouping.loose:
        design.parts, design.resolution = [straight], max(RESOLUTIONS)
        finest = around(gaussian)
        moved = (finest.values - straight.values).std()
        if finest.misfits.median().isfinite() and moved + finest.misfits.median() > CURVE_GAIN:
            design.parts, design.resolution = [straight], min(RESOLUTIONS)
            best = around(gaussian)
            best = best if (finest.values - best.values).abs().max() < FINER_GAIN else finest
            design.parts, design.resolution = [best], best.shapes.resolution
            if moved > FINER_GAIN and (again := balanced(marginal, gaussian))[1]:
                gaussian, best = again[0], around(again[0])
    design.parts, design.resolution = [best[best.values.isfinite()]], best.shapes.resolution
    return replace(found, gaussian=gaussian, value=float(marginal(gaussian.center[None])))


def _one(
    job: Job, inner: Job, design: Design, gaussian: TransportMap, heir: Heir | None
) -> Blend | None:
    """Every point trains the globals' map by its marginal, and the local map by its solution."""
    transport, dim = in_geometry(gaussian, job.options.geometry), gaussian.dim
    size = parameter_count(dim, unit_count(dim, job.options.convex))
    if convex := size <= MOST_PARAMETERS:
        transport = heir.transport if heir else add_units(inner, transport)
    count = min(max(size, FEWEST_POINTS), MOST_POINTS)
    if heir:
        # One round may be the only one, and must then fit all of the earlier features.
        count = max(count, POINTS_PER_FEATURE * len(heir.features.terms))
    regression, last = Regression(MOST_ROUNDS * count, STEPS, least=LEAST_DAMPING), float("inf")
    # Where no weights could be even, the map only has to straighten the space for MCMC.
    left = design.marginal.sampled(gaussian.center[None], FEWEST_POINTS).var()
    rough = job.options.correct and left > ROUGH_DIVERGENCE
    if heir:
        tails = Tails.at(design.marginal, gaussian, heir.centers, heir.factors)
    else:
        tails = Tails.of(design.marginal, gaussian, follow=not rough)
    for index in range(1, MOST_ROUNDS + 1):
        if index <= 2:
            design.map = _smoothed(job, design, gaussian, most=EARLY_FEATURES * index)
        drawn = tails.exploring(Defensive(transport, TRAINING_SHARES)).propose(count, job.generator)
        pool = Pool(drawn.points, design.marginal(drawn.points), drawn.log_proposal, drawn.log_map)
        if not pool.ess:
            return None
        job.log("conditional", pool.divergence)
        if rough or (heir and pool.divergence < INHERITED_GOAL):
            break
        if convex and pool.divergence > CLOSE:
            transport = regression.improved(transport, drawn.reference, pool)
        if (heir or index >= FEWEST_ROUNDS) and not GOAL < pool.divergence < PROGRESS * last:
            break
        last = pool.divergence
    if convex and not job.options.correct:
        # Uncorrected draws have nothing but the map to make them right.
        design.map = _smoothed(job, design, gaussian)
        rounds = convex_rounds(inner, design.marginal, transport)
        transport = within_budget(rounds, transport)
    return tails.covering(Defensive(transport, MAIN_SHARES))


def _several(
    inner: Job, design: Design, starts: Tensor
) -> tuple[TransportMap, Proposal, Mixture] | None:
    """The full search, and the map over all that it finds, on the marginal as on any density."""
    inner.options = replace(inner.options, inits=())
    with design.marginal.solving(-math.inf, fewest_steps=1):
        start = find_start(inner, starts, None)
    if not start.peaked or start.scattered is not None:
        return None
    *_, trained = grow_several(inner, replace(start, draws=None))
    sampler = trained.sampler
    assert isinstance(sampler.map, TransportMap)
    proposal = with_tails(design.marginal, sampler.proposal, sampler.metric)
    design.parts = design.parts[-1:]
    design.marginal(_evenly(proposal, MODE_POINTS * len(sampler.metric.parts), inner))
    return sampler.map, proposal, sampler.metric


def _evenly(proposal: Proposal, count: int, job: Job) -> Tensor:
    """As many points in a light mode as in a heavy one: neither is drawn without its locals."""
    if isinstance(proposal, Atlas):
        even = torch.zeros_like(proposal.gates.log_weights).log_softmax(0)
        proposal = proposal.replace(gates=proposal.gates.replace(log_weights=even))
    return proposal.propose(count, job.generator).points


def _smoothed(
    job: Job,
    design: Design,
    *modes: TransportMap,
    most: int = MOST_FEATURES,
    features: Features | None = None,
) -> LocalMap:
    return smoothed(
        design.grouping, Solved.join(design.parts), modes, job.generator, most, features
    )


def _sampler(
    job: Job,
    design: Design,
    transport: TransportMap,
    proposal: Proposal,
    modes: Mixture,
    features: Features | None = None,
) -> Sampler:
    local = design.map = _smoothed(job, design, *modes.parts, features=features)
    nested, parts = Nested(proposal, modes, local), []
    for part in nested.straightened.parts:
        u = part.forward(part.reference(METRIC_POINTS, job.generator))
        center = local.push(part.center[None])[0][0]
        parts.append(TransportMap.diagonal(center, local.push(u)[0].std(0)))
    return ConditionalSampler(
        ConditionalMap(transport, local), nested, modes.replace(parts=tuple(parts))
    )
