"""The rungs: each is one way to a map, or to draws, with the test of whether it is worth trying."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch

from otstan.checks.audit import Audit
from otstan.checks.probe import DOUBTFUL_DIVERGENCE
from otstan.checks.steps import is_rough
from otstan.checks.verdict import COVERED, Finding
from otstan.climb import Climb
from otstan.errors import ArgumentError, BudgetExhausted
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.multilevel.choice import Examined
from otstan.multilevel.structure import FEWEST_GROUPS
from otstan.multilevel.training import refitted
from otstan.notes import about_search, about_structure, about_tempering
from otstan.sampling.sampler import Attempt, Sampler
from otstan.search.start import Earlier, Start
from otstan.search.trades import twins
from otstan.search.warm import rescue_draws
from otstan.training.convex import REACH, can_regress, is_better
from otstan.training.cover import cover
from otstan.training.growth import grow
from otstan.training.modes import grow_several
from otstan.training.rugged import LARGEST_UNSEEN, tile_posterior
from otstan.training.tails import with_tails
from otstan.training.trained import Trained

# A map closer than this was trained well, and another start would lead to the same one.
RESCUED_DIVERGENCE = 0.3
# A map further off than this is in the wrong place, such as a funnel's neck, and NUTS does better
# from its own starts. One point that takes a whole pool's weight gives about 30.
LOST_DIVERGENCE = 60.0
# A conditional map is tried unasked only if the budget has this many evaluations left.
CONDITIONAL_BUDGET = 12_000
# In more dimensions than this, chains that jump among known modes are cheaper than tempering.
TEMPERED_FIRST = 12
NO_STRUCTURE = (
    "family='conditional' needs a few global parameters with a proper mode, given which the others "
    "fall into small groups, or are nearly normal, each with one mode. None were found. Use "
    "family='auto'."
)


def no_parameters(climb: Climb) -> None:
    """A program of generated quantities alone: there is nothing to fit, and nothing to bias."""
    job = climb.job
    if not job.density.dim:
        nothing = torch.zeros(0, dtype=torch.float64, device=job.options.device)
        bias = Audit.exact(nothing, len(job.density.layout.headers) + 1)
        climb.attempt = Attempt(job, exact_sampler(bias, float(job.density(nothing.view(1, 0)))))
        climb.sample = climb.attempt.sampler.own(job)


def exact_sampler(bias: Audit, log_mass: float) -> Sampler:
    nothing = bias.mean_bias[:0]
    transport = TransportMap.gaussian(nothing, nothing.view(0, 0))
    sampler = Sampler(transport, Defensive(transport), Mixture.of(transport), audit=bias)
    return sampler.replace(log_mass=(log_mass, 0.0)).found(COVERED)


def conditional_map(climb: Climb) -> None:
    job, found = climb.job, None
    forced = job.options.family == "conditional"
    with job.density.reserving(climb.reserve), suppress(BudgetExhausted):
        multilevel = climb.multilevel
        if forced or (job.density.dim > FEWEST_GROUPS and _may_condition(job)):
            found = multilevel.best(eager=forced)
            if found is None and forced:
                raise ArgumentError(NO_STRUCTURE)
    if found and (forced or found.convincing):
        _adopt_conditional(climb, found, found.attempt)
    elif forced:
        job.options = replace(job.options, family="auto")


def _may_condition(job: Job) -> bool:
    """Whether the choice of family is ours, and the budget leaves room for two tries."""
    options = job.options
    free = job.nests if job.inner else options.family == "auto" and options.geometry == "whitened"
    return free and job.density.allowance >= CONDITIONAL_BUDGET


def scout(climb: Climb) -> None:
    """A conditional map that the options rule out still shows the modes that need a scale to move.

    It is fitted as by default and kept out of the history. A budget is left to the map in demand.
    """
    job, options = climb.job, climb.job.options
    wanted = options.search != 0 and options.max_evaluations is None
    if (
        wanted
        and job.density.dim > FEWEST_GROUPS
        and not (climb.conditional or _may_condition(job))
    ):
        history = job.history[:]
        job.options = replace(options, family="auto", geometry="whitened", correct=True)
        climb.multilevel.best(eager=False)
        job.options, job.history[:] = options, history


def _adopt_conditional(climb: Climb, found: Examined, attempt: Attempt) -> None:
    density, fitted, metric = climb.job.density, found.fitted, attempt.sampler.metric
    search = Start([], [], fitted.starts, fitted.starts - 1, extent=fitted.extent)
    structure = about_structure(density, fitted.design.grouping, metric.parts[0].center)
    climb.conditional = found
    climb.adopt(
        attempt, [structure, *about_search(density, search, len(metric.parts))], fitted.extent
    )


def convex_map(climb: Climb) -> None:
    job = climb.job
    if climb.conditional:
        return
    earlier = job.options.warm_start if isinstance(job.options.warm_start, Earlier) else None
    with job.density.reserving(climb.reserve):
        with job.stage("start"):
            climb.start = start = climb.searched(climb.warm, earlier)
        climb.attempt = attempt = _train(job, start, earlier)
    notes = about_search(job.density, start, len(attempt.sampler.metric.parts))
    climb.describe(notes)
    if not start.finished:
        raise BudgetExhausted
    if job.options.search != 0 and (not start.peaked or job.density.dim > DENSE_LIMIT):
        start = _with_twins(job, start, attempt.sampler.metric.parts[0])
    if start.scattered is None and job.options.correct:
        reach_tails(climb)
    attempt.examine()
    if start.scattered is not None:
        attempt.sampler = attempt.sampler.replace(scattered=start.scattered)
        attempt.find("many_peaks")
    elif len(start.gaussians) > 1:
        doubt_steps(attempt)
    climb.adopt(attempt, notes, start.extent)


def _with_twins(job: Job, start: Start, mode: TransportMap) -> Start:
    """For a search that had no Gaussian to copy. A third of the chains or more start in twins."""
    with job.stage("start"):
        if not len(orders := twins(job.density, mode)):
            return start
    repeats = 1 if start.scattered is None else len(start.scattered)
    return start.scattering([mode.center[None], mode.center[orders]] * repeats)


def doubt_steps(attempt: Attempt) -> None:
    """Ascents stop at every step, so among steps a list of modes shows nothing of the rest."""
    job = attempt.job
    if job.density.dim <= TEMPERED_FIRST and job.options.correct:
        with job.stage("check"):
            if is_rough(job.density, attempt.weighed(), job.generator, steps_only=True):
                attempt.find("missed")


def reach_tails(climb: Climb) -> None:
    """Uneven weights would need a far larger pool than components along the tails cost."""
    job, attempt, sampler = climb.job, climb.attempt, climb.attempt.sampler
    pool = attempt.weighed()
    if (pool.harmless_tail and pool.divergence < DOUBTFUL_DIVERGENCE) or pool.divergence > REACH:
        return
    with job.stage("training"), job.density.reserving(climb.reserve), suppress(BudgetExhausted):
        proposal = with_tails(job.density, sampler.proposal, sampler.metric)
        if proposal is not sampler.proposal:
            # The probes will look only beyond this proposal, so the bias must be measured with it.
            attempt.sampler, attempt.pool = sampler.replace(proposal=proposal, audit=None), None


def _train(job: Job, start: Start, earlier: Earlier | None) -> Attempt:
    with job.stage("training"):
        series = (
            grow(job, start, earlier) if len(start.gaussians) == 1 else grow_several(job, start)
        )
        first = next(series)
        trained = within_budget(series, first)
        components = job.options.convex.components or 1
        if components > 1 and len(trained.sampler.metric.parts) == 1:
            trained = _with_components(job, trained, components)
    single = start.peaked and len(start.gaussians) == 1
    sampler = trained.sampler.replace(peak=start.gaussians[0] if single else None)
    peaks = tuple(start.gaussians) if single and start.draws is not None else ()
    return Attempt(job, sampler, trained.pool, peaks=peaks)


def _with_components(job: Job, trained: Trained, components: int) -> Trained:
    """A maximum of several potentials on one mode, because the user asked for it."""
    metric = trained.sampler.metric
    if metric.parts[0].scale.ndim == 1:
        raise ArgumentError("A model of this dimension can have only one component.")
    transport = cover(job, metric, list(metric.parts), components, misfit=float("inf"))
    return Trained(Sampler(transport, Defensive(transport), metric))


def tiles(climb: Climb) -> None:
    """Gaussians laid over tempered populations, for a posterior with signs of more structure."""
    job, attempt, start = climb.job, climb.attempt, climb.start
    density, sampler = job.density, attempt.sampler
    if climb.conditional or "tiles" in climb.taken or not job.options.correct:
        return
    with job.stage("training"):
        several, small = len(sampler.metric.parts) > 1, density.dim <= TEMPERED_FIRST
        if sampler.faults:
            rugged = sampler.has("apart") or (small and sampler.has("disagree"))
        else:
            rugged = sampler.scattered is not None or (
                small and (several or is_rough(density, attempt.weighed(), job.generator))
            )
        if not rugged or sampler.has("diverged"):
            return
        climb.taken.add("tiles")
        found = tile_posterior(job, sampler, start.peaks if start else None)
    if found is None:
        return
    attempt = Attempt(job, found.sampler)
    attempt.examine()
    if found.unseen > LARGEST_UNSEEN:
        attempt.find("unseen", None, found.unseen)
    else:
        attempt.find("tiled", None, found.unseen)
        if found.sampler.scattered is not None:
            attempt.find("stray")
    notes = about_search(density, start, len(sampler.metric.parts)) if start else []
    climb.adopt(attempt, [*notes, about_tempering(found.size, len(found.sampler.metric.parts))])


def _is_plain(climb: Climb) -> bool:
    """Whether the map in hand is a convex one, for a posterior that has shown only one mode."""
    sampler = climb.attempt.sampler
    single = len(sampler.metric.parts) == 1 and sampler.scattered is None
    return single and not climb.conditional and "tiles" not in climb.taken


def any_structure(climb: Climb) -> None:
    """For a poor map: a conditional one that is closer, from any structure at all."""
    pool = climb.attempt.pool
    if not (_is_plain(climb) and pool and pool.divergence > RESCUED_DIVERGENCE):
        return
    found = climb.multilevel.best(eager=True)
    if found and is_better(found.attempt.weighed(), pool):
        if _may_condition(climb.job):
            _adopt_conditional(climb, found, found.attempt)
        else:
            climb.attempt.guide = found.attempt


def retrained_tails(climb: Climb) -> None:
    """The check has solved the tails that a conditional map missed. A new one may learn them."""
    job, found = climb.job, climb.conditional
    if found and climb.attempt.sampler.has("missed"):
        with job.stage("training"):
            attempt = Attempt(job, refitted(job, found.fitted).sampler.found(Finding("doubted")))
        attempt.examine()
        _adopt_conditional(climb, found, attempt)


def map_from_nuts(climb: Climb) -> None:
    """A new map, trained from the draws of a short NUTS run and checked against them."""
    job, start, attempt = climb.job, climb.start, climb.attempt
    options, pool = job.options, attempt.pool
    # NUTS cannot be stopped at a budget, and does not move between modes.
    automatic = isinstance(options.warm_start, str | Earlier) and options.warm_start != "optimize"
    free = automatic and options.max_evaluations is None and "nuts" not in climb.taken
    if not (free and start and start.draws is None and pool and _is_plain(climb)) or attempt.guide:
        return
    if (attempt.exact is not None or attempt.sampler.faults) and not climb.stranded:
        return
    near = None
    if climb.stranded or not start.peaked or pool.divergence > LOST_DIVERGENCE:
        climb.taken.add("nuts")
    elif pool.divergence <= RESCUED_DIVERGENCE:
        return
    elif options.family != "affine" and can_regress(job, job.density.dim):
        near = attempt.sampler.metric.parts[0], pool
    else:
        return
    if (draws := rescue_draws(job, near)) is not None:
        attempt = _train(job, replace(start, gaussians=start.gaussians[:1], draws=draws), None)
        attempt.exact = draws
        attempt.examine()
        climb.adopt(attempt, about_search(job.density, start, 1))


def chains(climb: Climb) -> None:
    if climb.job.options.correct and climb.attempt.sampler.kernel is None:
        climb.sample = climb.attempt.by_mcmc()
