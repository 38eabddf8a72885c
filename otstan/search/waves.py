"""The search for modes: waves of dispersed starts, which widen once a second mode is found."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.job import Job
from otstan.maps.continuous import TransportMap, standard_normal
from otstan.maps.mixture import uniform
from otstan.potentials.quadratic import identity
from otstan.search.axes import mixes
from otstan.search.peaks import SAME_MODE, SPIKE_NATS, Peak, climbs_to, find_peak, is_known
from otstan.search.scan import Scan
from otstan.search.survey import Lead, new_shoulders, new_starts, scan_peak
from otstan.search.sweep import Sweep
from otstan.search.trades import shuffled, twins
from otstan.targets.ascent import ascend

# Stan starts within 2 of the origin; the wider boxes look for what it would miss.
STAN_RADIUS, BOX_RADII = 2.0, (2.0, 5.0, 10.0)
# Tempered starts come from a mode's Gaussian, widened to lie this many sd from it.
TEMPERED_RANGE = (4.0, 64.0)
FIRST_ITERATIONS, FIRST_ITERATIONS_PER_DIMENSION = 150, 5
SCOUTS, SCOUT_ITERATIONS = 20, 40
# If a first ascent ends so many nats below another, the posterior is no simple hill, and gets so
# many pairs of Stan's usual starts and so many shuffled copies of its mode.
STRAYED_NATS, FRESH_PAIRS, SHUFFLED, FRESH_ITERATIONS = 5.0, 10, 12, 120
WAVE, WAVE_ITERATIONS = 64, 150
# With several modes, stop after this many starts have found nothing new, and at least twice as
# many as came before them. A basin that draws 2% of the starts is then missed once in 170 times.
FRUITLESS_STARTS, MOST_STARTS = 256, 2048
MOST_MODES = 32
# The readings of a sweep, and the most ascents from each kind of sign. The long one meets a trace
# that fills 0.2% of its far points 98 times in 100. Only the heaviest few modes are swept.
SHORT_SWEEP, LONG_SWEEP, MOST_SWEPT = (48, 2), (3072, 24), 4
# A run is examined if its rough mass is within this many nats of the heaviest mode's.
PLAUSIBLE_NATS = 25.0
# Each wave examines at most this many runs that turn out to be no new mode.
# One that leads nowhere is costly to follow, and counts double.
DEAD_ENDS, ENDLESS_COST = 4, 2
# A mode matters if its share of the mass, or of any coordinate's variance, passes this.
NEGLIGIBLE_SHARE = 1e-4


@dataclass
class Search:
    peaks: list[Peak] = field(default_factory=list)
    shoulders: list[Peak] = field(default_factory=list)
    """Components for mass that has no summit, such as a plateau."""
    scans: dict[Peak, Scan] = field(default_factory=dict)
    starts: int = 0
    last_discovery: int = 0
    """How many starts had been tried when the latest mode of any mass was found."""
    finished: bool = False
    plausible: float = PLAUSIBLE_NATS
    """Infinite for a density that shows where modes are, but not how heavy."""

    @property
    def modes(self) -> list[Peak]:
        """The peaks and shoulders that have mass, heaviest first."""
        ranked = sorted(self.peaks + self.shoulders, key=lambda peak: -peak.log_mass)
        if len(ranked) < 2:
            return ranked
        masses = ranked[0].gaussian.center.new_tensor([peak.log_mass for peak in ranked])
        keep = matters([peak.gaussian for peak in ranked], masses)
        return [peak for peak, kept in zip(ranked, keep, strict=True) if kept]


def matters(
    gaussians: list[TransportMap], log_masses: Tensor, least: float = NEGLIGIBLE_SHARE
) -> list[bool]:
    """Which modes hold mass. A light one far away still counts, for its effect on the sd."""
    shares = log_masses.softmax(0)
    centers = torch.stack([gaussian.center for gaussian in gaussians])
    variances = torch.stack([gaussian.scale.square().sum(1) for gaussian in gaussians])
    moments = shares[:, None] * ((centers - shares @ centers).square() + variances)
    return (shares.maximum((moments / moments.sum(0)).amax(1)) > least).tolist()


def box_starts(job: Job, count: int, radii: tuple[float, ...] = (STAN_RADIUS,)) -> Tensor:
    unit = torch.rand(count, job.density.dim, generator=job.generator, dtype=torch.float64)
    return ((2 * unit - 1) * unit.new_tensor(radii).repeat(count)[:count, None]).to(
        job.options.device
    )


def usual_starts(job: Job, pairs: int, radii: tuple[float, ...] = (STAN_RADIUS,)) -> Tensor:
    """Each with its mirror image."""
    starts = box_starts(job, pairs, radii)
    return torch.cat([starts, -starts])


def strayed(values: Tensor) -> bool:
    return bool((values.isfinite() & (values < values.max() - STRAYED_NATS)).any())


def fresh_starts(job: Job, summit: Tensor) -> Tensor:
    """For ascents that guess no scales. With a narrow mode's, they would crawl from so far."""
    return torch.cat([usual_starts(job, FRESH_PAIRS), shuffled(summit, SHUFFLED, job.generator)])


def search_modes(
    job: Job, starts: Tensor, covariance: Tensor | None = None, plausible: float = PLAUSIBLE_NATS
) -> Search:
    """Climb from `starts`, then look further. `covariance` is a guess of the scales."""
    search = Search(plausible=plausible)
    wanted = job.options.search
    iterations = FIRST_ITERATIONS + FIRST_ITERATIONS_PER_DIMENSION * job.density.dim
    with suppress(BudgetExhausted):
        ends = _wave(job, search, starts, iterations, covariance)
        if wanted != 0:
            if len(modes := search.modes) == 1 and strayed(ends) and not job.density.dear:
                fresh = fresh_starts(job, summit := modes[0].summit)
                _wave(job, search, fresh, FRESH_ITERATIONS, identity(summit))
            _wave(job, search, _dispersed(job, search, SCOUTS), SCOUT_ITERATIONS)
            _widen(job, search, wanted or 0)
        search.finished = True
    return search


def _widen(job: Job, search: Search, fewest_starts: int) -> None:
    """Scan from every mode. Shoulders come last, so that what has a summit is found by it."""
    examined: set[Peak] = set()
    swept: set[Peak] = set()
    fruitless = WAVE if job.density.dear else FRUITLESS_STARTS
    while len(modes := search.modes) <= MOST_MODES:
        enough = search.last_discovery + max(fruitless, 2 * search.last_discovery)
        several = sum(mode in search.peaks for mode in modes) > 1
        known = search.peaks + search.shoulders
        unswept = [mode for mode in modes if mode in search.peaks and mode not in swept]
        if mode := next((mode for mode in modes if mode not in search.scans), None):
            search.scans[mode] = scan_peak(job.density, mode)
            leads = new_starts(search.scans[mode], mode, search.peaks)
            if mode is modes[0]:
                spread = mode.gaussian.scale @ mode.gaussian.scale.mT
                orders = twins(job.density, mode.gaussian)
                leads += [(mode.summit[order], spread[order][:, order]) for order in orders]
            _follow(job, search, leads)
        elif len(swept) < MOST_SWEPT and unswept and not (job.inner and job.density.dear):
            swept.add(unswept[0])
            _sweep(job, search, unswept[0])
        elif search.starts < max(min(enough, MOST_STARTS) if several else 0, fewest_starts):
            _wave(job, search, _dispersed(job, search, WAVE), WAVE_ITERATIONS)
        elif mode := next((mode for mode in modes if mode not in examined), None):
            examined.add(mode)
            search.shoulders += new_shoulders(job, search.scans[mode], mode, known)
        else:
            break


def _sweep(job: Job, search: Search, peak: Peak) -> None:
    """A short sweep, and a long one where there is cause to expect other modes."""
    scan, mixed = search.scans[peak], mixes(job.density)
    sweep, lines = Sweep(job, peak, scan), len(scan.steps)
    leads = sweep.in_the_open(*SHORT_SWEEP)
    if mixed:
        leads += sweep.between_walls(*SHORT_SWEEP) + sweep.at_named_places()
    # A wave takes as long as its slowest run, so the leads wait if a long sweep is due anyway.
    if not (due := sweep.heavy or len(search.peaks) > 1 or (mixed and sweep.quiet)):
        _follow(job, search, leads)
        leads, due = [], len(search.peaks) > 1
    if due:
        leads += sweep.in_the_open(*LONG_SWEEP) + sweep.between_walls(*LONG_SWEEP)
        _follow(job, search, leads)
    if len(scan.steps) > lines:
        _follow(job, search, new_starts(scan, peak, search.peaks))


def _follow(job: Job, search: Search, leads: list[Lead]) -> None:
    if leads:
        starts, covariances = map(torch.stack, zip(*leads, strict=True))
        _wave(job, search, starts, WAVE_ITERATIONS, covariances)


def _dispersed(job: Job, search: Search, count: int) -> Tensor:
    """Starts from boxes, from tempered modes, and from the symmetries that models often have."""
    modes = search.modes
    if not modes:
        return box_starts(job, count, BOX_RADII)
    dim, generator = job.density.dim, job.generator
    centers = torch.stack([mode.gaussian.center for mode in modes])
    noise = standard_normal(count, dim, generator).to(centers.device)
    low, high = TEMPERED_RANGE
    radii = low * (high / low) ** uniform(count, centers, generator)
    tempered = noise * (radii / noise.norm(dim=1))[:, None]
    starts = box_starts(job, count, BOX_RADII)
    owners = torch.randint(len(modes), (count,), generator=generator).tolist()
    for row in range(0, count, 2):
        own = modes[owners[row]].gaussian
        if len(modes) > 1 and row % 4 == 0:
            # Anywhere in the region that the known modes span, and somewhat beyond.
            spread = (centers.var(0) + own.scale.square().sum(1)).sqrt()
            starts[row] = centers.mean(0) + 1.5 * spread * noise[row]
        else:
            starts[row] = own.unwhiten(tempered[row : row + 1])[0]
    starts[-1] = -centers[owners[-1]]
    return starts


def _wave(
    job: Job, search: Search, starts: Tensor, iterations: int, covariance: Tensor | None = None
) -> Tensor:
    """Climb from the starts and add the new peaks. Returns the heights that the runs reached."""
    known = search.modes
    if known and covariance is None:
        covariance = known[0].gaussian.scale @ known[0].gaussian.scale.mT
    # A run that haste stops short is finished by `find_peak`, on the density itself.
    runs = ascend(job.density, starts, iterations, covariance, hasty=True)
    if not search.starts and not runs.values.isfinite().any():
        runs = ascend(job.density, starts, iterations, covariance)
    search.starts += len(starts)
    volumes = torch.linalg.slogdet(runs.covariances).logabsdet.nan_to_num(0, 0, 0) / 2
    pending = runs.values.isfinite()
    dead_ends = 0
    while dead_ends < DEAD_ENDS and len(search.modes) <= MOST_MODES:
        for peak in search.peaks:
            above = runs.values > peak.value + SPIKE_NATS
            pending &= above | (peak.distance(runs.points) > SAME_MODE)
        if search.peaks:
            best = search.modes[0]
            masses = runs.values + volumes.clamp(min=float(best.gaussian.scale_log_det()))
            masses += job.density.dim * math.log(2 * math.pi) / 2
            pending &= masses > best.log_mass - search.plausible
        if not pending.any():
            break
        # Runs that have arrived come first: the others may be falling down a funnel.
        pool = pending & runs.arrived if (pending & runs.arrived).any() else pending
        index = int(runs.values.where(pool, -math.inf).argmax())
        pending[index] = False
        if climbs_to(job, search.peaks, runs.points[index], float(runs.values[index])):
            continue
        found = find_peak(job, runs, index, iterations)
        if found is None:
            dead_ends += ENDLESS_COST
        elif is_known(job, search.peaks, found):
            dead_ends += 1
        else:
            search.peaks.append(found)
    if any(all(mode is not old for old in known) for mode in search.modes):
        search.last_discovery = search.starts
    return runs.values
