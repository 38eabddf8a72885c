"""Finding labels that a program accepts, and testing how its density depends on them."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.discrete.labels import LabelDensity
from otstan.discrete.summed import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE, Summed, draw_levels
from otstan.errors import ProgramError
from otstan.job import Job
from otstan.search.waves import STAN_RADIUS

# As Stan does, try about 100 starts. With fewer than ENOUGH accepted, labels are built up instead.
TRIES, ENOUGH = 96, 8
TESTED_POINTS = 4
# Grids and short lags have a period this small whose rows do not interact.
LONGEST_PERIOD = 16


def _random_labels(job: Job, density: LabelDensity, count: int) -> Tensor:
    shape = (count, density.count)
    return torch.randint(density.levels, shape, generator=job.generator).to(job.options.device)


def _signed(job: Job, *shape: int) -> Tensor:
    unit = torch.rand(shape, generator=job.generator, dtype=torch.float64)
    return (2 * unit - 1).to(job.options.device)


def accepted_points(job: Job, density: LabelDensity) -> Tensor:
    """Dispersed points of finite density."""
    continuous = STAN_RADIUS * _signed(job, TRIES, density.continuous)
    for index, values in enumerate(job.options.inits):
        rows = slice(2 * index, None, 2 * len(job.options.inits))
        continuous[rows] = density.continuous_start(values, job.seed()).to(continuous)
    tried = density.join(_random_labels(job, density, TRIES), continuous)
    found = tried[density(tried).isfinite()]
    if len(found) < ENOUGH:
        found = torch.cat([found, _built_up(job, density, continuous[: 4 * ENOUGH])])
    if not len(found):
        raise _refusal(density, tried[0])
    return found


def _built_up(job: Job, density: LabelDensity, continuous: Tensor) -> Tensor:
    """Where the program forbids some labels, fill empty rows one by one with any that it allows."""
    rows = continuous.new_zeros(len(continuous), density.count, density.levels)
    alive = density.at_rows(rows, continuous)[0].isfinite()
    for row in range(density.count):
        rows, continuous = rows[alive], continuous[alive]
        if not len(rows):
            break
        allowed = []
        for level in torch.eye(density.levels).to(rows):
            rows[:, row] = level
            allowed.append(density.at_rows(rows, continuous)[0].isfinite())
        choices = torch.stack(allowed, dim=1)
        rows[:, row] = density.one_hot(draw_levels(choices.double().log(), job.generator))
        alive = choices.any(1)
    points = density.join(rows.argmax(2), continuous)
    return points[density(points).isfinite()] if len(points) else points


def _refusal(density: LabelDensity, point: Tensor) -> ProgramError:
    name, (labels, continuous) = density.spec.name, density.split(point[None])
    cause = density.last_failure(point).strip()
    infinite = density.at_rows(density.one_hot(labels), continuous)[1][0].isinf().nonzero()
    where = "".join(
        f" It multiplies {name}[{i + 1},{k + 1}] by log 0." for i, k in infinite[:1].tolist()
    )
    return ProgramError(
        f"The log density is not finite for any labels that were tried.{where} "
        + (f"The model says: {cause} " if cause else "")
        + "Zero times log 0 is NaN, so write an impossible label's log probability as a finite "
        "number, as in fmax(log(p), -1e4). Otherwise check the data, or give inits."
    )


def summed_view(job: Job, density: LabelDensity, points: Tensor) -> Summed | None:
    """The posterior with its labels summed out, if the program has a form that allows it."""
    labels, continuous = density.split(points[:TESTED_POINTS])
    levels = torch.arange(density.levels, device=labels.device)
    trials = [
        density.one_hot(labels),
        _signed(job, *labels.shape, density.levels),
        *(density.one_hot(level.expand_as(labels)) for level in levels),
    ]
    values = [density.at_rows(rows, continuous)[0] for rows in trials]
    for chain in (False, True)[: density.count]:
        view = Summed(density, labels[:1], chain=chain)
        terms = view.terms(continuous)
        # Likely labels avoid large penalties, whose rounding could hide a small term.
        if all(terms.predicts(*trial).all() for trial in zip(trials, values, strict=True)):
            if view.with_labels(continuous, job.generator)[2]:
                return view
    return None


def row_period(job: Job, density: LabelDensity, points: Tensor) -> int:
    """A period at which the density is jointly linear in the rows, given the others; else 0."""
    labels, continuous = density.split(points[:TESTED_POINTS])
    rows = density.one_hot(labels)
    other = density.one_hot(_random_labels(job, density, len(rows)))
    values, slopes, _ = density.at_rows(rows, continuous)

    def is_linear(block: slice) -> bool:
        for replacement in (other, 0 * other):
            changed = rows.clone()
            changed[:, block] = replacement[:, block]
            gains = (changed - rows) * slopes
            error = density.at_rows(changed, continuous)[0] - values - gains.sum((1, 2))
            size = values.abs() + gains.abs().sum((1, 2))
            if not (error.abs() <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * size).all():
                return False
        return True

    for period in range(1, min(LONGEST_PERIOD, density.count) + 1):
        if all(is_linear(slice(first, None, period)) for first in range(period)):
            return period
    return 0
