"""Where training starts: the modes, or the moments of draws, or an earlier fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otstan.errors import BudgetExhausted, ProgramError
from otstan.job import Job
from otstan.maps.conditional import Nested
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import DENSE_LIMIT, matched
from otstan.maps.mixture import Mixture
from otstan.maps.proposal import Defensive
from otstan.potentials.quadratic import identity
from otstan.search.gaussian import UNINFORMED_SCALE, factor_of, gaussian_rounds, low_rank_rounds
from otstan.search.large import SHORT_ASCENT, find_summits, in_the_mass, narrow_gaussian
from otstan.search.slopes import about_gradient
from otstan.search.survey import Extent, scan_point, strays
from otstan.search.waves import MOST_MODES, box_starts, search_modes, usual_starts
from otstan.targets.ascent import ascend

FIRST_STARTS = 4
# As Stan does, try up to 100 points to find some where the density is finite.
RETRIES, RETRY_RADII = 100, (2.0, 0.5, 2.0, 0.05, 10.0)
# An unscaled predictor under an exponential link puts Stan's usual starts so low that no ascent
# gets anywhere from them. Starts nearer the origin then join them.
HOPELESS_VALUE, NEAR_RADII = -1e15, (1e-2, 1e-3, 1e-4, 1e-6)
# Ascent from this many warm-start draws sorts them into clusters, one for each mode.
CLUSTERED_DRAWS = 16
MATCHED_DRAWS = 512


@dataclass(frozen=True)
class Earlier:
    """What a fit of the same program to other data hands on, in the new coordinates."""

    metric: Mixture
    divergence: float
    peak: TransportMap | None = None
    proposal: Defensive | None = None
    """A convex map with units, for one mode."""
    nested: Nested | None = None
    """A conditional map for one mode, whose locals are in the earlier coordinates."""
    shared: Tensor | None = None
    """The coordinates of its globals."""


@dataclass(frozen=True)
class Start:
    gaussians: list[TransportMap]
    """One for each mode, heaviest first."""
    log_masses: list[float]
    starts: int = 0
    """How many starts the search climbed from."""
    fruitless: int = 0
    finished: bool = True
    scattered: Tensor | None = None
    """Peaks that the map cannot all cover. Only chains that mix among them can be trusted."""
    draws: Tensor | None = None
    peaked: bool = True
    """False if every ascent climbed without end, as in a centred hierarchical model."""
    extent: Extent | None = None
    peaks: Mixture | None = None
    """All that the search listed, if they are too many for `gaussians`."""

    def scattering(self, points: list[Tensor]) -> Start:
        known = [] if self.scattered is None else [self.scattered]
        return replace(self, scattered=torch.cat(known + points)) if points else self


def find_start(
    job: Job, draws: Tensor | None, earlier: Earlier | None, leads: Sequence[Tensor] = ()
) -> Start:
    """Search for modes from the user's starts, any `leads` or warm start, and dispersed points."""
    density, device = job.density, job.options.device
    given = [density.initial_point(values, job.seed())[None] for values in job.options.inits]
    given += leads
    sure, covariance = sum(map(len, given)), None
    if draws is not None:
        picks = torch.linspace(0, len(draws) - 1, min(len(draws), CLUSTERED_DRAWS)).long()
        given.append(draws[picks])
    if earlier is not None:
        given += [part.center[None] for part in earlier.metric.parts]
        scale = earlier.metric.parts[0].scale
        covariance = scale @ scale.mT if scale.ndim == 2 else None
    else:
        few = job.options.search == 0 or density.dear or density.dim > DENSE_LIMIT
        given.append((box_starts if few else usual_starts)(job, FIRST_STARTS))
    starts = _finite_starts(job, torch.cat([points.to(device) for points in given]))
    if density.dim > DENSE_LIMIT:
        return _large_start(job, starts, draws, sure)

    search = search_modes(job, starts, covariance)
    modes = search.modes
    gaussians = [mode.gaussian for mode in modes] or [_uninformed(job, starts)]
    masses = [mode.log_mass for mode in modes] or [0.0]
    scattered, peaks = None, None
    if len(modes) > MOST_MODES:
        peaks = Mixture(tuple(gaussians), starts.new_tensor(masses).log_softmax(0))
        scattered = torch.stack([gaussian.center for gaussian in gaussians])
        gaussians, masses = gaussians[:1], masses[:1]
    extent = Extent.of([search.scans[mode] for mode in modes if mode in search.scans])
    if extent and extent.rounded:
        # No map can be trusted then, and the steps that rounding makes pass for modes.
        gaussians, masses = gaussians[:1], masses[:1]
    effort = search.starts, search.starts - search.last_discovery, search.finished
    start = Start(gaussians, masses, *effort, scattered, draws, bool(modes), extent, peaks)
    return start if modes else _scanned(job, start)


def _scanned(job: Job, start: Start) -> Start:
    """With no mode's Gaussian to build on, the map cannot cover what a scan finds. Chains must."""
    if job.options.search == 0 or not start.finished:
        return start
    center = start.gaussians[0].center
    try:
        scan = scan_point(job.density, center)
    except BudgetExhausted:
        return replace(start, finished=False)
    if found := strays(scan):
        known = center[None] if start.scattered is None else start.scattered
        start = replace(start, scattered=torch.cat([known, torch.stack(found)]))
    return replace(start, extent=Extent.of([scan]))


def _large_start(job: Job, starts: Tensor, draws: Tensor | None, sure: int) -> Start:
    found = find_summits(job, starts, sure)
    summit, effort = found.ends[0].point, (found.starts, found.starts - 1, found.finished)
    start = _scanned(job, Start([narrow_gaussian(summit)], [0.0], *effort, found.scattered, draws))
    if draws is not None or not start.finished:
        return start
    with job.stage("training"):
        gaussians, places = zip(*in_the_mass(job, found.ends), strict=True)
    if (scattered := start.scattered) is not None:
        # What the scan added differs from the first summit in one coordinate, and follows it.
        added = scattered[len(places) :]
        scattered = torch.cat([torch.stack(places), added.where(added != summit, places[0])])
    return replace(start, gaussians=[gaussians[0]], scattered=scattered)


def _finite_starts(job: Job, starts: Tensor) -> Tensor:
    if job.density.allowance < len(starts) + RETRIES + len(NEAR_RADII):
        return starts
    first = starts[0]
    values = job.density.with_gradient(starts)[0]
    finite = values.isfinite()
    if not finite.any():
        starts = box_starts(job, RETRIES, RETRY_RADII)
        values = job.density.with_gradient(starts)[0]
        finite = values.isfinite() & (values.isfinite().cumsum(0) <= FIRST_STARTS)
    if not (values[finite] > HOPELESS_VALUE).any():
        near = box_starts(job, len(NEAR_RADII), NEAR_RADII)
        hopeful = job.density.with_gradient(near)[0] > HOPELESS_VALUE
        starts, finite = torch.cat([near, starts]), torch.cat([hopeful, finite])
    if not finite.any():
        if message := about_gradient(job.density, starts):
            raise ProgramError(message)
        cause = job.density.last_failure(first)
        raise ProgramError(
            f"The log density or its gradient is not finite at any of {RETRIES} starting points. "
            + (f"The model says: {cause.strip()} " if cause else "")
            + "Check the parameters' bounds and the data, or give inits."
        )
    return starts[finite]


def _uninformed(job: Job, starts: Tensor) -> TransportMap:
    point = starts[0]
    if job.density.allowance > len(starts) * (SHORT_ASCENT + 1):
        runs = ascend(job.density, starts, SHORT_ASCENT)
        point = runs.points[runs.values.argmax()]
    return TransportMap.gaussian(point, UNINFORMED_SCALE * identity(point))


def from_draws(job: Job, draws: Tensor, fallback: TransportMap) -> TransportMap:
    """The Gaussian with the draws' moments; `fallback` if there are too few distinct draws."""
    dim = draws.shape[1]
    if dim > DENSE_LIMIT:
        some = draws[torch.linspace(0, len(draws) - 1, min(len(draws), MATCHED_DRAWS)).long()]
        if len(some) < 2 or job.density.allowance < len(some):
            return fallback
        return matched(fallback, some, job.density.with_gradient(some)[1], job.generator)
    if len(draws.unique(dim=0)) <= 2 * dim + 2:
        return fallback
    return TransportMap.gaussian(draws.mean(0), factor_of(draws.mT.cov().view(dim, dim)))


def affine_rounds(job: Job, gaussian: TransportMap) -> Iterator[TransportMap]:
    if gaussian.scale.ndim == 2:
        return gaussian_rounds(job.density, gaussian, job.generator)
    return (found for found, _ in low_rank_rounds(job.density, gaussian, job.generator))
