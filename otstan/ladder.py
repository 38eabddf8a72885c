"""From a density to trusted draws: start, train, check, and climb only as far as needed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.errors import ArgumentError, BudgetExhausted
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.targets.density import Density
from otstan.training.conditional import refitted
from otstan.training.convex import can_regress, is_better
from otstan.training.cover import cover
from otstan.training.growth import grow
from otstan.training.modes import grow_several
from otstan.training.multilevel import Examined, Multilevel
from otstan.training.rugged import LARGEST_UNSEEN, tile_posterior
from otstan.training.search import MOST_MODES
from otstan.training.start import Earlier, Start, find_start
from otstan.training.structure import FEWEST_GROUPS
from otstan.training.survey import Extent
from otstan.training.trained import Trained
from otstan.training.warm import rescue_draws, warm_draws
from otstan.trust import sentences
from otstan.trust.audit import Audit
from otstan.trust.diagnosis import LISTED_COLUMNS
from otstan.trust.probe import SHORT_COST
from otstan.trust.sample import Sample
from otstan.trust.sampler import CHECK_POINTS, Attempt, Sampler
from otstan.trust.weights import Pool

# A map closer than this was trained well, and another start would lead to the same one.
RESCUED_DIVERGENCE = 0.3
# A map further off than this is in the wrong place, such as a funnel's neck, and NUTS does better
# from its own starts. One point that takes a whole pool's weight gives about 30.
LOST_DIVERGENCE = 60.0
# Under a budget, training leaves the check this share, or as much as it needs.
RESERVED_SHARE = 0.6
# A conditional map is tried unasked only if the budget has this many evaluations left.
CONDITIONAL_BUDGET = 12_000


@dataclass(frozen=True)
class Solution:
    sampler: Sampler
    sample: Sample


def solve(job: Job) -> Solution:
    density, options = job.density, job.options
    if density.dim == 0:
        return _without_parameters(job)
    budget = density.limit
    if options.max_evaluations is not None:
        density.limit -= int(
            min(
                RESERVED_SHARE * options.max_evaluations,
                CHECK_POINTS + SHORT_COST + 2 * density.dim,
            )
        )
    with job.stage("start"):
        draws = warm_draws(job)
    multilevel, forced = Multilevel(job, draws), options.family == "conditional"
    if forced or (density.dim > FEWEST_GROUPS and _may_condition(job)):
        with suppress(BudgetExhausted):
            found = multilevel.best(eager=forced)
            if found is None and forced:
                raise ArgumentError(sentences.NO_STRUCTURE)
            if found is not None and (forced or found.convincing):
                density.limit = budget
                return _conditional_solution(job, found)

    job.options = replace(options, family="auto") if forced else options
    earlier = options.warm_start if isinstance(options.warm_start, Earlier) else None
    with job.stage("start"):
        start = find_start(job, draws, earlier, multilevel.leads)
    attempt = _train(job, start, earlier)
    density.limit = budget
    first_notes = list(job.notes)
    job.notes.extend(_about_search(job, start, attempt.sampler.metric))
    if start.finished:
        with suppress(BudgetExhausted):
            sample = _unaided(job, start, attempt)
            if sample is None and (tiled := _tiled(job, start, attempt)):
                return tiled
            found = None if sample else _better_conditional(job, attempt, multilevel)
            if found and (forced or _may_condition(job)):
                job.notes[:] = first_notes
                return _conditional_solution(job, found)
            if found:
                attempt.guide = found.attempt
                sample = attempt.last_resort()
            elif sample is None:
                attempt, sample = _climb(job, start, attempt)
            return Solution(attempt.sampler, sample)
    return _out_of_budget(attempt)


def _tiled(job: Job, start: Start, attempt: Attempt) -> Solution | None:
    sampler = attempt.sampler
    rugged = len(sampler.metric.parts) > 1 or sampler.scattered is not None
    if not rugged or not job.options.correct:
        return None
    with job.stage("tempering"):
        found = tile_posterior(job, start.peaks or sampler.metric, sampler.scattered)
    if found is None:
        return None
    attempt = Attempt(job, found.sampler)
    attempt.examine()
    job.notes.append(
        f"Tempered: {found.size} points, {found.unseen:.3f} unseen, {len(found.sampler.proposal.gates.parts)} tiles."
    )
    if found.unseen > LARGEST_UNSEEN:
        attempt.condemn(sentences.MANY_PEAKS, sentences.JOIN_MODES)
        return Solution(attempt.sampler, attempt.uncorrected())
    sample = attempt.cheaply() or attempt.last_resort()
    return Solution(attempt.sampler, sample)


def _out_of_budget(attempt: Attempt) -> Solution:
    bias = attempt.sampler.audit
    if bias is None or not bias.passes() or not attempt.sampler.vouched:
        attempt.condemn(sentences.OUT_OF_BUDGET, sentences.RAISE_BUDGET)
    return Solution(attempt.sampler, attempt.uncorrected())


def _may_condition(job: Job) -> bool:
    """Whether the choice of family is ours, and the budget leaves room for two tries."""
    options = job.options
    free = options.family == "auto" and options.geometry == "whitened" and not job.inner
    return free and job.density.allowance >= CONDITIONAL_BUDGET


def _conditional_solution(job: Job, found: Examined) -> Solution:
    fitted, attempt = found.fitted, found.attempt
    metric, extent = attempt.sampler.metric, fitted.extent
    job.notes.append(
        sentences.about_structure(job.density, fitted.design.grouping, metric.parts[0].center)
    )
    search = Start([], [], fitted.starts, fitted.starts - 1, extent=extent)
    job.notes.extend(_about_search(job, search, metric))
    with suppress(BudgetExhausted):
        if _condemned(attempt, extent):
            return Solution(attempt.sampler, attempt.uncorrected())
        sample = attempt.cheaply()
        if sample is None and attempt.sampler.refuted:
            # The check has solved the tails that were missed, and a new map may learn from that.
            with job.stage("training"):
                attempt = Attempt(job, refitted(job, fitted).sampler, doubted=True)
            attempt.examine()
            sample = attempt.cheaply()
        sample = sample or attempt.last_resort()
        return Solution(attempt.sampler, sample)
    return _out_of_budget(attempt)


def _condemned(attempt: Attempt, extent: Extent | None) -> bool:
    """Whether the posterior is one that no method could draw from."""
    if attempt.improper():
        return True
    if extent and extent.rounded:
        attempt.condemn(sentences.about_rounding(extent.rounded), sentences.UNBOUND)
    return bool(attempt.sampler.faults)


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


def _unaided(job: Job, start: Start, attempt: Attempt) -> Sample | None:
    """Draws from the first convex map, if it or its weights will do, or if nothing could."""
    attempt.examine()
    if _condemned(attempt, start.extent):
        return attempt.uncorrected()
    if start.scattered is not None:
        attempt.sampler = attempt.sampler.replace(scattered=start.scattered)
        attempt.setbacks.append(sentences.MANY_PEAKS)
    elif job.options.max_evaluations is not None:
        attempt.secure()
    return attempt.cheaply()


def _better_conditional(job: Job, attempt: Attempt, multilevel: Multilevel) -> Examined | None:
    """For a poor map of one mode: a conditional one that is closer, from any structure at all."""
    pool, sampler = attempt.pool, attempt.sampler
    single = len(sampler.metric.parts) == 1 and sampler.scattered is None
    if not (single and pool and pool.divergence > RESCUED_DIVERGENCE):
        return None
    found = multilevel.best(eager=True)
    return found if found and is_better(found.attempt.weighed(), pool) else None


def _climb(job: Job, start: Start, attempt: Attempt) -> tuple[Attempt, Sample]:
    """A new map from a short NUTS run, where that could help, and then MCMC."""
    options, pool, gaussians = job.options, attempt.pool, attempt.sampler.metric.parts
    # NUTS cannot be stopped at a budget, and does not move between modes.
    automatic = isinstance(options.warm_start, str | Earlier) and start.draws is None
    if not automatic or options.warm_start == "optimize" or pool is None:
        return attempt, attempt.last_resort()
    if (
        options.max_evaluations is not None
        or len(gaussians) > 1
        or attempt.sampler.scattered is not None
    ):
        return attempt, attempt.last_resort()

    lost = not start.peaked or pool.divergence > LOST_DIVERGENCE
    refit = options.family != "affine" and can_regress(job, job.density.dim)
    if lost:
        attempt = _rescued(job, start, None) or attempt
    elif refit and pool.divergence > RESCUED_DIVERGENCE:
        attempt = _rescued(job, start, (gaussians[0], pool)) or attempt
    sample = (attempt.exact is not None and attempt.cheaply()) or attempt.last_resort()
    fresh = _rescued(job, start, None) if attempt.stranded and not lost else None
    if fresh is None:
        return attempt, sample
    return fresh, fresh.cheaply() or fresh.last_resort()


def _rescued(job: Job, start: Start, near: tuple[TransportMap, Pool] | None) -> Attempt | None:
    """A new map, trained from the draws of a short NUTS run and checked against them."""
    draws = rescue_draws(job, near)
    if draws is None:
        return None
    attempt = _train(job, replace(start, gaussians=start.gaussians[:1], draws=draws), None)
    attempt.exact = draws
    attempt.examine()
    return attempt


def mode_places(density: Density, metric: Mixture) -> NDArray[np.float64]:
    """The parameters at each mode's centre, on the constrained scale."""
    centers = torch.stack([part.center for part in metric.parts])
    return density.outputs(centers, 0, generated=False)[:, : density.layout.parameter_count]


def _about_search(job: Job, start: Start, metric: Mixture) -> list[str]:
    count, layout = len(metric.parts), job.density.layout
    found = "one mode" if count == 1 else f"{count} modes"
    if start.scattered is not None:
        many = len(start.scattered) > MOST_MODES
        found = f"{'more than ' + str(MOST_MODES) if many else len(start.scattered)} peaks"
    tail = f"; the last {start.fruitless} found nothing new" if count > 1 else ""
    notes = [
        f"A search from {start.starts} starts found {found}{tail}. No search can prove that "
        "none is left."
    ]
    if extent := start.extent:
        notes.append(sentences.about_scans(extent.reaches, extent.axes, job.density.dim))
    if count > 1:
        places = mode_places(job.density, metric)
        shown = min(LISTED_COLUMNS, layout.parameter_count)
        more = ", …" if shown < layout.parameter_count else ""
        for index in range(count):
            place = ", ".join(f"{layout.columns[j]} = {places[index, j]:.3g}" for j in range(shown))
            weight = float(metric.log_weights[index].exp())
            notes.append(f"Mode {index + 1} has weight {weight:.3g}, at {place}{more}.")
    return notes


def _without_parameters(job: Job) -> Solution:
    """A program of generated quantities alone: there is nothing to fit, and nothing to bias."""
    nothing = torch.zeros(0, dtype=torch.float64, device=job.options.device)
    transport = TransportMap.gaussian(nothing, nothing.view(0, 0))
    zeros = nothing.new_zeros(len(job.density.layout.headers) + 1)
    exact = Audit(zeros, zeros, zeros, zeros, 0.0, 1.0, 0.0, True, 0.0, 0)
    log_mass = (float(job.density(nothing.view(1, 0))), 0.0)
    sampler = Sampler(transport, Defensive(transport), Mixture.of(transport), exact, True)
    sampler = sampler.replace(log_mass=log_mass)
    return Solution(sampler, sampler.draw(job))
