"""Looking for other modes of the globals, with the locals following."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from otstan.job import Job
from otstan.maps.conditional import LocalMap
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT
from otstan.mcmc.kernel import Changed
from otstan.multilevel.design import START_RADII, Design, Summit, around_summit, climb
from otstan.multilevel.given import Followed, Given
from otstan.multilevel.marginal import Solved
from otstan.multilevel.structure import LARGEST_GROUP
from otstan.potentials.quadratic import identity
from otstan.search.axes import mixes, with_mixed_priors
from otstan.search.peaks import chord
from otstan.search.scan import TAIL_NATS, Scan, Spot
from otstan.search.survey import Extent, scan_point, strays
from otstan.search.waves import PLAUSIBLE_NATS, box_starts, matters
from otstan.targets.ascent import Ascent

# A scale is pushed this far each way, and held there while the other globals climb. Where prior and
# data conflict, or two scales can explain the same spread, that leads to the other mode.
PUSH, MOST_PUSHED, HELD_ITERATIONS, FREE_ITERATIONS = 3.5, 4, 10, 20
# In a large group or bridge each step takes many gradients, and either stage ends after these.
STAGE_EVALUATIONS = 8000
# A global is a scale if one unit of it moves some local's log sd by this much.
SCALE_EFFECT = 0.05
# An ascent has come back if it ends this many sd from the mode. It has found another if the
# density between them dips by this many nats.
RETURNED, VALLEY_NATS = 2.0, 0.5
ROUGH_NATS, LIGHTEST_NATS = 0.1, 16.0
# A scan's find counts if its mass may be within this many nats of the mode's. Without a valley
# before it, it is left to the tails' components, which reach this many sd.
RELEVANT_NATS, TAILS_REACH = 9.0, 40.0
# A crest's share of its line says little of its weight, and the marginal weighs it afterwards.
CREST_SHARE = 1e-3
# A global whose prior is a mixture gets two lines of so many more readings, up to the second number
# for all such globals.
LINE_READINGS, MOST_READINGS = 1024, 4096
# So many of the scans' crests, kinks and turns are climbed from, each for so long.
MOST_SIGNS, SIGN_ITERATIONS = 12, 40
# On the marginal, which is costly, a line has this many times fewer.
SPARSER = 4
# Beyond this many sd, the kinks of a line that follows the local map are the map's own.
FOLLOWED = 100.0
# So far down a log scale, its neck has closed.
DEEP = 12.0


def ascents(job: Job, design: Design, found: Summit, *, dispersed: bool) -> Ascent:
    """The ends of the first ascents, and of others that start away from the mode.

    With `dispersed` these include Stan's usual starts, which a refit's first ascents leave out.
    """
    runs, grouping = [found.runs], design.grouping
    fixed = grouping.loose and not grouping.leaning and len(grouping.local) > LARGEST_GROUP
    if job.options.search != 0 and not fixed:
        runs.append(_pushed(job, design, found, _effects(design, found), dispersed))
    return Ascent(*map(torch.cat, zip(*(vars(run).values() for run in runs), strict=True)))


def _effects(design: Design, found: Summit) -> Tensor:
    """For each global, the most that a unit of it changes the log of a local's width."""
    gaussian = found.gaussian
    steps = gaussian.widths().diag()
    solved = design.marginal.solve(gaussian.center + torch.cat([0 * steps[:1], steps]))
    logs = solved.shapes.diagonal.log().flatten(1)
    return (logs[1:] - logs[0]).abs().amax(1) / gaussian.widths()


def coupled_modes(job: Job, design: Design, found: Summit, places: list[Tensor]) -> Tensor | None:
    """Whole points in the modes of coupled locals, if they have several at the first place.

    A program that mixes densities gets the whole search. The globals that are no scales move too,
    unless they have other places, which the search would only find again.
    """
    held, point = design.grouping.shared, places[0][0]
    if job.density.dim > DENSE_LIMIT or not mixes(job.density):
        return Given(job, held, point).modes()
    if len(places) == 1:
        held = held[~(_effects(design, found) <= SCALE_EFFECT)]
    given = Given(job, held, point)
    if len(peaks := given.peaks()) < 2:
        return None
    ends = given.placed(torch.stack([peak.summit for peak in peaks]))
    masses = ends.new_tensor([peak.log_mass for peak in peaks]) - job.density(ends)
    if len(held):
        # What is held suits the first mode, as a mixture's weights suit one order of its labels.
        ends = torch.stack([Given(job, given.free, end).summit() for end in ends])
    masses += job.density(ends)
    ends = ends[masses > masses[0] - PLAUSIBLE_NATS]
    return ends if len(ends) > 1 else None


def by_search(job: Job, design: Design, found: Summit) -> list[Tensor]:
    """Modes off every axis of the globals, in a program that mixes densities.

    The whole search runs with the locals following, and the marginal weighs what that finds.
    """
    gaussian = found.gaussian
    if job.options.search == 0 or gaussian.dim == 1 or not mixes(job.density):
        return []
    followed = Followed(job, design.marginal, gaussian)
    if not (peaks := followed.peaks(gaussian.scale @ gaussian.scale.mT)[1:]):
        return []
    starts = torch.stack([peak.summit for peak in peaks])
    scales = torch.stack([peak.gaussian.scale for peak in peaks])
    with design.exploring():
        return _climbed(design, found, starts, scales @ scales.mT)


def by_scans(
    job: Job, design: Design, found: Summit, local: LocalMap
) -> tuple[list[Tensor], Extent | None]:
    """The same from scans along the globals, with the locals held, and following the local map.

    A scan reads the density at the locals' centre alone, so the marginal has to confirm it.
    """
    if job.options.search == 0:
        return [], None
    gaussian, shared, marginal = found.gaussian, design.grouping.shared, design.marginal
    u, view = local.widened(gaussian).center, Changed(job.density, (local,))
    indices = shared.tolist()
    still = scan_point(job.density, local.push(u[None])[0][0], indices)
    following = scan_point(view, u, indices)
    scans = [still, following]
    signs, extra = _signs(still, still.crests(), shared), 0
    if mixed := with_mixed_priors(job.density, still.axes):
        extra = min(LINE_READINGS, MOST_READINGS // len(mixed))
        dense = scan_point(view, u, mixed, extra)
        scans.append(dense)
        bare = scan_point(job.density, _closed(design, gaussian.center, mixed), mixed, extra)
        signs += _signs(bare, bare.kinks(), shared)
        signs += _signs(dense, [s for s in dense.kinks() if abs(s.offset) < FOLLOWED], shared)
    places = [point[shared] for scan in scans for point in strays(scan, CREST_SHARE)]
    # Far out on a heavy tail, or deep in a neck, only a fresh solution follows the locals.
    lines = [k for k, a in enumerate(following.axes) if a.index in mixed or following.is_heavy(k)]
    if lines:
        with (
            marginal.solving(found.value - TAIL_NATS),
            marginal.bounded(evaluations=STAGE_EVALUATIONS),
        ):
            solved = scan_point(marginal, gaussian.center, lines, extra // SPARSER)
        places += strays(solved, CREST_SHARE)
        signs = _signs(solved, solved.turns()[: MOST_SIGNS // 3], slice(None)) + signs
    with design.exploring():
        leads = _by_signs(design, found, signs)
    for point in places:
        distance = float(gaussian.whiten(point[None]).norm())
        value = float(design.marginal(point[None]))
        if value + math.log1p(distance) > found.value - RELEVANT_NATS:
            if distance > TAILS_REACH or has_valley(design, gaussian, point, value):
                leads.append(point)
    return leads, Extent.of([still])


def _closed(design: Design, center: Tensor, moving: list[int]) -> Tensor:
    """The whole point at which these globals move the likelihood least, and so show kinks best.

    For a scale it has the locals that its neck closes on. Otherwise they are zero.
    """
    grouping = design.grouping
    units = identity(center)[[grouping.shared.tolist().index(index) for index in moving]]
    with design.marginal.solving(-math.inf):
        solved = design.marginal.solve(center + DEEP * torch.cat([0 * units[:1], units, -units]))
    logs = solved.shapes.diagonal.log().flatten(1).amax(1)
    narrowing = (logs - logs[0]).where(solved.misfits.isfinite(), 0.0)
    if not narrowing.max() > DEEP / 2:
        return center.new_zeros(grouping.dim).index_copy(0, grouping.shared, center)
    deepest = solved[narrowing.argmax()[None]]
    point = grouping.place(deepest.shared, deepest.shapes.mean)[0]
    return point.index_copy(0, grouping.shared, center)


def _signs(scan: Scan, spots: list[Spot], shared: Tensor | slice) -> list[tuple[Tensor, Tensor]]:
    """The globals at each spot, and its width along its line."""
    return [
        (scan.point(spot.line, spot.offset)[shared], spot.width * scan.steps[spot.line, shared])
        for spot in spots
    ]


def _by_signs(design: Design, found: Summit, signs: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """A mode at another value of one global may have no mass until the others have moved."""
    gaussian = found.gaussian
    signs = [sign for sign in signs if gaussian.whiten(sign[0][None]).norm() > RETURNED]
    if not signs:
        return []
    starts, widths = map(torch.stack, zip(*signs[:MOST_SIGNS], strict=True))
    starts = _held(design, found, starts, (widths != 0).to(starts), SIGN_ITERATIONS)
    covariances = gaussian.scale @ gaussian.scale.mT + widths.square().diag_embed()
    return _climbed(design, found, starts, covariances)


def _climbed(design: Design, found: Summit, starts: Tensor, covariances: Tensor) -> list[Tensor]:
    with design.marginal.bounded(evaluations=STAGE_EVALUATIONS):
        runs = climb(design.marginal, starts, covariances, SIGN_ITERATIONS, ROUGH_NATS)
    return by_ascents(design, found, runs)


def _pushed(job: Job, design: Design, found: Summit, effects: Tensor, dispersed: bool) -> Ascent:
    """Ascents from the pushed scales, from the mode's mirror image, and from any extra starts."""
    center, scale = found.gaussian.center, found.gaussian.scale
    order = effects.nan_to_num(0).argsort(descending=True)[:MOST_PUSHED]
    units = identity(center)[order[effects[order] > SCALE_EFFECT]].repeat(2, 1)
    starts = center + PUSH * units
    starts[: len(units) // 2] -= 2 * PUSH * units[: len(units) // 2]
    starts = _held(design, found, starts, units, HELD_ITERATIONS)
    usual = box_starts(job, len(START_RADII) * dispersed, START_RADII)
    extra = torch.cat([usual, box_starts(job, job.options.search or 0)])[:, design.grouping.shared]
    starts = torch.cat([starts, -center[None], extra])
    with design.marginal.bounded(evaluations=STAGE_EVALUATIONS * (1 + len(extra))):
        return climb(design.marginal, starts, scale @ scale.mT, FREE_ITERATIONS, ROUGH_NATS)


def _held(design: Design, found: Summit, starts: Tensor, units: Tensor, iterations: int) -> Tensor:
    """Where the other globals climb to, with one held in each start."""
    if not len(starts) or starts.shape[1] == 1:
        return starts
    held = found.gaussian.widths().square().diag() * (1 - units)[:, None]
    with design.marginal.bounded(evaluations=STAGE_EVALUATIONS):
        return climb(design.marginal, starts, held, iterations, ROUGH_NATS).points


def has_valley(design: Design, mode: TransportMap, point: Tensor, value: float) -> bool:
    between = chord(point, mode.center)
    # Loose groups give noisy values, unless all are read along the same directions.
    if tight := design.grouping.loose:
        end = design.marginal.solve(point[None], tight=True)
        value = float(end.values) if end.misfits.isfinite() else value
    solved = design.marginal.solve(between, tight=tight)
    if tight and (failed := solved.misfits.isinf()).any():
        solved = Solved.join([solved, design.marginal.solve(between[failed])])
    # The solver's failures only bound the marginal from below, which shows no valley by itself.
    values = solved.values[solved.misfits.isfinite() | (solved.values < value - RELEVANT_NATS)]
    return bool((values < value - VALLEY_NATS).any())


def by_ascents(design: Design, found: Summit, runs: Ascent) -> list[Tensor]:
    """Globals in other modes that matter, by the marginal as it is now."""
    known, values = [found.gaussian], [found.value]
    high = runs.values > runs.values.max() - PLAUSIBLE_NATS
    for point, covariance in zip(runs.points[high], runs.covariances[high], strict=True):
        if any(mode.whiten(point[None]).norm() < RETURNED for mode in known):
            continue
        value = float(design.marginal(point[None]))
        room = math.log1p(float(found.gaussian.whiten(point[None]).norm()))
        heavy = value + room > found.value - LIGHTEST_NATS
        if heavy and has_valley(design, found.gaussian, point, value):
            gaussian, settled = around_summit(design.marginal, point, covariance)
            strayed = not settled and gaussian.whiten(point[None]).norm() > RETURNED
            known.append(gaussian.replace(center=point) if strayed else gaussian)
            values.append(max(value, float(design.marginal(known[-1].center[None]))))
    masses = torch.stack([v + mode.scale_log_det() for v, mode in zip(values, known, strict=True)])
    pairs = list(zip(known, matters(known, masses), strict=True))[1:]
    return [
        m.center for m, kept in pairs if kept and known[0].whiten(m.center[None]).norm() > RETURNED
    ]
