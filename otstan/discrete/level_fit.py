"""The fit for `discrete=`: survey every level, train those with mass, join them, and check."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otstan import rungs
from otstan.checks.audit import LARGEST_TOTAL_VARIATION, MARGIN, Audit, audit
from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.checks.verdict import COVERED, Finding
from otstan.climb import Climb, Solution
from otstan.correction.weights import Pool, weigh
from otstan.discrete.levels import Conditional, LevelDensity
from otstan.discrete.mixed import MixedMap
from otstan.discrete.mixed_training import joined, trained
from otstan.discrete.search import searched
from otstan.discrete.strata import LevelSampler, Stratum, certified, masses_of, total_mass
from otstan.errors import BudgetExhausted, ProgramError, warn
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.mixture import Mixture, categorical, totals
from otstan.maps.proposal import Atlas, Defensive, Proposal
from otstan.options import Convex
from otstan.pipeline import FALLBACKS, ascend_ladder
from otstan.potentials.quadratic import identity
from otstan.sampling.sampler import CHECK_POINTS, Sampler
from otstan.search.start import Start, affine_rounds
from otstan.search.waves import box_starts
from otstan.training.convex import AFFINE_DIVERGENCE, can_regress, convex_rounds
from otstan.training.cover import common_frame
from otstan.training.geometry import in_frame
from otstan.training.modes import grow_several

SURVEY_POINTS = 256
# A level this many nats lighter than the heaviest is left out: it would get one draw in ten
# million. Where the weights are uneven the survey may have missed mass, and asks for far more.
NEGLIGIBLE_NATS, DOUBTFUL_NATS, DOUBTFUL_DIVERGENCE = 16.0, 50.0, 0.5
# Among more levels than this, only those that may have mass are read as multilevel models.
FEW_LEVELS = 4
# A level gets units if its share of the whole divergence passes this, or if it has this share of
# the mass and no Gaussian fits it.
NOTABLE_SHARE = 2e-3
# The audit gives this share of its points to all levels alike.
EVEN_SHARE, AUDIT_POINTS = 0.1, 4 * CHECK_POINTS
# Before a level is called impossible, its support is sought in boxes of these radii.
FAR_STARTS, FAR_RADII = 1024, (0.3, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6)
LISTED_LEVELS = 3


@dataclass(frozen=True)
class Survey:
    """A first look at one level."""

    index: int
    start: Start
    gates: Mixture
    log_mass: float
    divergence: float
    conditional: Sampler | None = None
    """A conditional map, which then takes the place of the search and of training."""


def solve_levels(job: Job) -> Solution:
    density = job.density
    assert isinstance(density, LevelDensity)
    sampler = _fit(job, density) if density.wrapped.dim else _enumerate(job, density)
    return Solution(*sampler.climb(job))


def _blind(job: Job, density: LevelDensity, indices: list[int], weights: Tensor) -> MixedMap:
    """A map that leaves the continuous parameters standard normal."""
    origin = weights.new_zeros(density.wrapped.dim)
    frame = TransportMap.gaussian(origin, identity(origin))
    levels = density.table[indices].to(weights)
    return joined(job, frame, levels, [frame] * len(indices), weights, density.embedding)


def _uninformed(job: Job, density: LevelDensity) -> LevelSampler:
    count = len(density.models)
    weights = torch.full((count,), 1 / count, dtype=torch.float64, device=job.options.device)
    return LevelSampler(map=_blind(job, density, [*range(count)], weights)).out_of_budget()


def _enumerate(job: Job, density: LevelDensity) -> LevelSampler:
    """With no continuous parameter, one evaluation gives a level's mass."""
    if density.allowance < len(density.table):
        return _uninformed(job, density)
    masses = density(density.table.to(job.options.device))
    if not masses.isfinite().any():
        cause = density.models[0].last_failure(masses[:0])
        raise ProgramError(f"The log density is not finite at any level. {cause}".strip())
    kept = (masses.softmax(0) > 0).nonzero()[:, 0]
    mixed = _blind(job, density, kept.tolist(), masses[kept].softmax(0))
    error = float((mixed.log_prob(mixed.levels).exp() - masses[kept].softmax(0)).abs().sum() / 2)
    exact = Audit.exact(masses, len(density.layout.headers) + density.dim)
    strata = tuple(Stratum(k, rungs.exact_sampler(exact, float(masses[k]))) for k in kept.tolist())
    sampler = LevelSampler(map=mixed, audit=exact, log_mass=total_mass(strata), strata=strata)
    return _with_error(sampler.found(COVERED), error)


def _with_error(sampler: LevelSampler, error: float) -> LevelSampler:
    sampler = sampler.replace(level_error=error)
    close = error < LARGEST_TOTAL_VARIATION
    return sampler if close else sampler.found(Finding("level_error", numbers=(error,)))


def _fit(job: Job, density: LevelDensity) -> LevelSampler:
    surveys: list[Survey] = []
    try:
        with job.stage("start"):
            _survey_all(job, density, surveys)
            if len(density.models) > FEW_LEVELS:
                _second_looks(job, density, surveys)
        complete = True
    except BudgetExhausted:
        complete = False
    if not surveys:
        return _uninformed(job, density)
    best = max(survey.log_mass for survey in surveys)
    surveys = [s for s in surveys if s.log_mass >= best - _margin(s)]
    job.notes.append(_about_surveys(density, surveys))
    like = surveys[0].gates.log_weights
    weights = like.new_tensor([survey.log_mass for survey in surveys]).softmax(0)
    levels = density.table[[survey.index for survey in surveys]].to(like)
    frame = _frame(job, surveys, weights)
    charts = [in_frame(survey.gates.parts[0], frame) for survey in surveys]
    sampler = LevelSampler(map=joined(job, frame, levels, charts, weights, density.embedding))
    if not complete:
        return sampler.out_of_budget()
    try:
        with job.stage("training"):
            pairs = zip(surveys, weights.tolist(), strict=True)
            strata = tuple(_train(job, density, survey, frame, weight) for survey, weight in pairs)
        strata = certified(job, strata, mcmc=job.options.correct)
        maps = (stratum.sampler.map for stratum in strata)
        charts = [
            m if isinstance(m, TransportMap) else c for m, c in zip(maps, charts, strict=True)
        ]
        weights = masses_of(strata)[0].softmax(0).to(like)
        mixed = joined(job, frame, levels, charts, weights, density.embedding)
        sampler = LevelSampler(map=mixed, strata=strata, log_mass=total_mass(strata))
        with job.stage("training"):
            mixed = trained(job, mixed, weights)
        return _audited(job, sampler.replace(map=mixed), mixed, weights)
    except BudgetExhausted:
        return sampler.out_of_budget()


def _margin(survey: Survey) -> float:
    sound = survey.divergence < DOUBTFUL_DIVERGENCE and survey.start.scattered is None
    return NEGLIGIBLE_NATS if sound else DOUBTFUL_NATS


def _survey_all(job: Job, density: LevelDensity, surveys: list[Survey]) -> None:
    """Fill `surveys`. A level that no start can enter is tried again, from further afield."""
    pending = list(range(len(density.models)))
    causes: dict[int, ProgramError] = {}
    for retry in (False, True):
        for index in pending:
            known = surveys if retry else surveys[-1:]
            hints = [part.center for survey in known for part in survey.gates.parts]
            if retry:
                inner = Conditional(density, index).job(job)
                far = box_starts(inner, FAR_STARTS, FAR_RADII)
                tried = torch.cat([torch.stack(hints), far]) if hints else far
                hints = list(tried[inner.density(tried).isfinite()])
            try:
                surveys.append(_survey(job, density, index, torch.stack(hints) if hints else None))
                causes.pop(index, None)
            except ProgramError as error:
                causes[index] = error
        pending = list(causes)
    if not surveys:
        raise causes[0]
    surveys.sort(key=lambda survey: survey.index)
    if causes:
        listed = "; ".join(map(density.phrase, pending[:LISTED_LEVELS]))
        more = f" and {len(pending) - LISTED_LEVELS} more" if len(pending) > LISTED_LEVELS else ""
        note = f"Probability zero was given to {listed}{more}. {causes[pending[0]]}"
        job.notes.append(note)
        warn(note)


def _survey(job: Job, density: LevelDensity, index: int, hints: Tensor | None) -> Survey:
    climb = Climb(Conditional(density, index).job(job, draws=1, correct=True))
    if len(density.models) <= FEW_LEVELS:
        _read_groups(climb)
    return _surveyed(index, climb, hints)


def _second_looks(job: Job, density: LevelDensity, surveys: list[Survey]) -> None:
    best = max(survey.log_mass for survey in surveys)
    for place, survey in enumerate(surveys):
        # A Gaussian in a neck is off by about as much as its weights diverge.
        if survey.log_mass + survey.divergence >= best - DOUBTFUL_NATS:
            inner = Conditional(density, survey.index).job(job, draws=1, correct=True)
            # A conditional map might lose a mode that the survey has, and so may only add to them.
            inner.nests &= len(survey.gates.parts) == 1 and survey.start.scattered is None
            _read_groups(climb := Climb(inner))
            if climb.multilevel.starts:
                hints = torch.stack([part.center for part in survey.gates.parts])
                surveys[place] = _surveyed(survey.index, climb, hints)


def _read_groups(climb: Climb) -> None:
    rungs.conditional_map(climb)
    rungs.scout(climb)


def _surveyed(index: int, climb: Climb, hints: Tensor | None) -> Survey:
    if climb.conditional:
        return _by_conditional(index, climb)
    inner, start = climb.job, searched(climb, hints)
    proposal: Proposal
    if len(start.gaussians) == 1:
        *_, gaussian = start.gaussians[0], *affine_rounds(inner, start.gaussians[0])
        gates, proposal = Mixture.of(gaussian), Defensive(gaussian)
    else:
        masses = start.gaussians[0].center.new_tensor(start.log_masses)
        gates = Mixture(tuple(start.gaussians), masses.log_softmax(0))
        proposal = Atlas(gates, tuple(map(Defensive, gates.parts)))
    pool = weigh(inner.density, proposal, SURVEY_POINTS, inner.generator)
    if not pool.ess:
        # The search found density here that the Gaussian misses, so its peak must stand in.
        return Survey(index, start, gates, start.log_masses[0], math.inf)
    return Survey(index, start, gates, pool.log_mass, pool.divergence)


def _by_conditional(index: int, climb: Climb) -> Survey:
    # Other levels wait for their chains until they are known to have mass.
    if climb.multilevel.landmarks:
        ascend_ladder(climb, FALLBACKS)
        climb.hold_to_landmarks()
    sampler = climb.attempt.sampler
    parts = tuple(
        TransportMap.gaussian(p.center, p.scale.diag()) if p.dim <= DENSE_LIMIT else p
        for p in sampler.metric.parts
    )
    assert climb.conditional
    gates, start = sampler.metric.replace(parts=parts), Start([], [])
    return Survey(index, start, gates, sampler.log_mass[0], climb.conditional.divergence, sampler)


def _about_surveys(density: LevelDensity, surveys: list[Survey]) -> str:
    several = sum(len(survey.gates.parts) > 1 for survey in surveys)
    return (
        f"Each of {len(density.models)} levels was searched for modes; {len(surveys)} have mass"
        + (f", and {several} of those have several modes" if several else "")
        + ". No search can prove that none is left."
    )


def _frame(job: Job, surveys: list[Survey], weights: Tensor) -> TransportMap:
    """One frame for all levels. Only Euclidean frames let a level with several modes share it."""
    several = any(len(survey.gates.parts) > 1 for survey in surveys)
    heaviest = Mixture(tuple(survey.gates.parts[0] for survey in surveys), weights.log())
    return common_frame(heaviest, "euclidean" if several else job.options.geometry)


def _train(
    job: Job, density: LevelDensity, survey: Survey, frame: TransportMap, weight: float
) -> Stratum:
    if survey.conditional:
        return Stratum(survey.index, survey.conditional)
    family = job.options.family
    view = Conditional(density, survey.index, massive=weight >= NOTABLE_SHARE)
    inner = view.job(job, geometry="euclidean")
    if len(survey.gates.parts) > 1:
        if weight < NOTABLE_SHARE:
            inner.options = replace(inner.options, family="affine")
        *_, last = grow_several(inner, survey.start)
        sampler = last.sampler
    else:
        chart = in_frame(survey.gates.parts[0], frame)
        misfit = 1.0 if survey.divergence > AFFINE_DIVERGENCE else survey.divergence
        notable = weight * misfit > NOTABLE_SHARE and can_regress(job, chart.dim)
        if isinstance(family, Convex) or (family == "auto" and notable):
            chart = within_budget(convex_rounds(inner, inner.density, chart), chart)
        sampler = Sampler(chart, Defensive(chart), survey.gates)
    sampler = sampler.replace(scattered=survey.start.scattered)
    if survey.start.extent and (rounded := survey.start.extent.rounded):
        sampler = sampler.found(Finding("rounded", (*rounded,)))
    return Stratum(survey.index, sampler.replace(log_mass=(survey.log_mass, math.inf)))


def _audited(job: Job, sampler: LevelSampler, mixed: MixedMap, weights: Tensor) -> LevelSampler:
    """Measure the map's bias on the joint space, from points beyond its reach as well."""
    allocation = ((1 - EVEN_SHARE) * weights + EVEN_SHARE / len(weights)).log()
    chosen = categorical(allocation.expand(AUDIT_POINTS, -1), job.generator).sort().values
    indices, counts = chosen.unique_consecutive(return_counts=True)
    drawn = [
        Defensive(mixed.charts[index]).propose(count, job.generator)
        for index, count in zip(indices.tolist(), counts.tolist(), strict=True)
    ]
    continuous, x, log_proposal, log_chart = (
        torch.cat([getattr(part, name) for part in drawn])
        for name in ("points", "reference", "log_proposal", "log_map")
    )
    points = torch.cat([mixed.levels[chosen], continuous], dim=1)
    log_map = log_chart + mixed.log_level(mixed.heights(x), chosen)
    pool = Pool(points, job.density(points), log_proposal + allocation[chosen], log_map)
    job.log("mixed", pool.divergence)

    shift = pool.weights - pool.map_weights
    by_level = totals(chosen, shift, len(weights))
    variation = float(by_level.abs().sum()) / 2
    error = variation + MARGIN * float(shift.norm()) / 2
    total, total_error = sampler.log_mass
    noise = 3 * (total_error + pool.log_mass_error)
    covered = total - pool.log_mass <= LARGEST_MISSED_SHARE + noise
    uncharted = weights @ weights.new_tensor([not stratum.charted for stratum in sampler.strata])
    covered = covered and bool(uncharted <= LARGEST_MISSED_SHARE)
    if covered and all(stratum.sampler.vouched for stratum in sampler.strata):
        sampler = sampler.found(COVERED)
    return _with_error(sampler.replace(audit=audit(job.density, pool, job.seed())), error)
