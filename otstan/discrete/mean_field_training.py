"""Starting the mean-field map, and training it on the paper's objective.

The product of `scale` and κ decides which way the dependence runs. When it is small the labels
follow x₂, as suits one label for each observation. When it is large the continuous parameters
follow the labels, as suits one label for each coefficient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from otstan.discrete import probit
from otstan.discrete.effects import Effects
from otstan.discrete.labels import LabelDensity, finite
from otstan.discrete.mean_field import MeanFieldMap
from otstan.discrete.mixed_training import ONE_HOT_COUPLING, floored
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.matching import triangular
from otstan.potentials.quadratic import Quadratic, identity
from otstan.potentials.ridge import Ridge
from otstan.search.gaussian import balanced_points, factor_of
from otstan.training.adam import adam_steps
from otstan.training.convex import unit_rates
from otstan.training.geometry import euclidean_frame, in_frame, root_of

# With this scale × κ, labels that follow x₂ move the continuous parameters by a negligible amount.
SHORT_PRODUCT = 1e-4
# Measured effects serve as the start as long as x₂ then moves a score by less than this many sd.
LARGEST_COUPLING = 0.5
REGRESSION_PAIRS, BALANCE_PAIRS, BALANCE_STEPS = 64, 16, 6
# Steps with each label's conditional at hand, and with values alone.
LINEAR_STEPS, SCORE_STEPS, RATE = 80, 150, 0.02
# With conditionals, a batch has as many antithetic pairs as give about this many scores.
FEWEST_PAIRS, MOST_PAIRS, BATCH_SCORES = 4, 64, 4096
# Scores alone are too noisy to train more labels than this.
MOST_SCORED_LABELS = 256
# The trained map is kept if it gains a standard error at this many fresh points.
JUDGING_POINTS = 512


def coupled(density: LabelDensity, like: Tensor) -> Tensor:
    """Which pairs of continuous coordinates the form lets a potential couple."""
    form = density.spec.form
    blocks = density.blocks() if form == "block" else torch.arange(density.continuous)
    return ((blocks[:, None] == blocks) | (form == "full")).to(like)


def in_form(job: Job, density: LabelDensity, gaussian: TransportMap) -> TransportMap:
    """The affine map of the form that is closest in KL: it keeps the blocks of the precision."""
    if not gaussian.dim:
        return gaussian
    center, factor = gaussian.center, triangular(root_of(gaussian))
    if density.spec.form != "full":
        precision = torch.cholesky_inverse(factor) * coupled(density, center)
        factor = factor_of(torch.cholesky_inverse(factor_of(precision))) * coupled(density, center)
    dense = TransportMap.gaussian(center, factor)
    if job.options.geometry == "whitened":
        return dense
    return _separated(density, in_frame(dense, euclidean_frame(dense)))


def _separated(density: LabelDensity, chart: TransportMap) -> TransportMap:
    potential = chart.potential
    assert isinstance(potential, Quadratic)
    factor = potential.factor * coupled(density, chart.center)
    return chart.replace(potential=potential.replace(factor=factor))


def _kappa(density: LabelDensity) -> float:
    return density.spec.kappa or 1 / density.count


def uninformed(density: LabelDensity, chart: TransportMap) -> MeanFieldMap:
    """Equally likely labels, whatever x₂."""
    shifts = chart.center.new_zeros(density.count, density.levels, chart.dim)
    scale = density.spec.scale or SHORT_PRODUCT / _kappa(density)
    intercepts = shifts.new_zeros(shifts.shape[:2])
    return MeanFieldMap(chart, shifts, shifts.new_zeros(0), intercepts, scale, _kappa(density))


def following(
    job: Job, density: LabelDensity, chart: TransportMap, conditional: Callable[[Tensor], Tensor]
) -> MeanFieldMap:
    """Labels that follow x₂: a probit regression of their conditional probabilities on it."""
    blank = uninformed(density, chart)
    if not chart.dim:
        return blank.replace(intercepts=probit.heights_for(conditional(chart.center[None])[0]))
    x = balanced_points(chart, max(REGRESSION_PAIRS, chart.dim), job.generator)
    tables = conditional(chart.forward(x)).nan_to_num(1 / density.levels)
    mean = tables.mean(0)
    heights = probit.quantile(tables) * 0.5**0.5
    tilts = torch.einsum("mik,mj->ikj", heights, x) / len(x)
    tilts = tilts - (mean[..., None] * tilts).sum(1, keepdim=True)
    # A longer embedding lets the labels push back on ζ, and less tilt gives the same dependence.
    product = blank.scale * blank.kappa
    feedback = product * (mean[..., None] * tilts.square()).sum((0, 1))
    tilted = blank.replace(shifts=product * tilts / (1 + feedback))
    moves = tilted.heights(balanced_points(chart, max(BALANCE_PAIRS, chart.dim), job.generator))

    def shares(intercepts: Tensor) -> Tensor:
        return probit.one_hot_probabilities(moves + intercepts).mean(0)

    return tilted.replace(intercepts=probit.balanced(shares, mean, heights.mean(0), BALANCE_STEPS))


def leading(job: Job, density: LabelDensity, effects: Effects) -> MeanFieldMap | None:
    """Labels that move and stretch ζ by their measured effects, if the scale allows that."""
    base, least = effects.modes.parts[0], effects.log_scales.amin(1, keepdim=True)
    narrow = base.replace(scale=least.sum(0).exp().mT * base.scale)
    narrow = in_form(job, density, narrow)
    sds = root_of(narrow).norm(dim=1)
    frame = TransportMap(base.center, sds, Quadratic.standard(sds))
    frame = euclidean_frame(frame) if job.options.geometry == "euclidean" else frame
    dense = TransportMap.gaussian(base.center, triangular(root_of(narrow)))
    chart = _separated(density, in_frame(dense, frame))
    roots = ((effects.log_scales - least).expm1() * sds / frame.scale).sqrt()
    shifts = effects.shifts / frame.scale
    spread = float((shifts.square() + roots**4 / 2).sum(2).max().sqrt())
    kappa = _kappa(density)
    scale = density.spec.scale or max(1.0, spread / ONE_HOT_COUPLING / kappa)
    if spread > LARGEST_COUPLING * scale * kappa:
        return None
    intercepts = probit.heights_for(effects.log_masses.softmax(1))
    intercepts = intercepts - roots.square().sum(2) / (2 * scale * kappa)
    return MeanFieldMap(chart, shifts, roots, intercepts, scale, kappa)


def log_ratios(density: LabelDensity, field: MeanFieldMap, x: Tensor) -> tuple[Tensor, ...]:
    """At reference points: the map's points, log P(c | x₂), log p, and the chart's log density."""
    noise, x = field.split(x)
    heights = field.heights(x)
    labels = (noise + heights.detach()).argmax(2)
    continuous, log_chart = field.push(labels, x)
    points = density.join(labels, continuous)
    log_labels = field.log_labels(probit.one_hot_probabilities(heights), labels)
    return points, log_labels, density(points), log_chart


def _scored_gain(density: LabelDensity, field: MeanFieldMap, x: Tensor) -> Tensor:
    """A function with the objective's gradient: a path term for ζ, a score term for the labels."""
    _, log_labels, values, log_chart = log_ratios(density, field, x)
    fit = values - log_chart
    ratios = floored((fit - log_labels).detach())
    return (fit.where(fit.isfinite(), 0.0) + log_labels * (ratios - ratios.mean())).mean()


def _linear_gain(density: LabelDensity, field: MeanFieldMap, x: Tensor) -> Tensor:
    """The same with each label summed out given the others, which the program's gradient allows."""
    noise, x = field.split(x)
    heights = field.heights(x)
    labels = (noise + heights.detach()).argmax(2)
    continuous, log_chart = field.push(labels, x)
    values, table, slopes = density.at_rows(density.one_hot(labels), continuous.detach())
    sound = finite(values + table.sum((1, 2)) + slopes.sum(1)).isfinite()
    table, slopes = table.nan_to_num(0, 0, 0), slopes.nan_to_num(0, 0, 0)
    # Changing a label also moves ζ by the label's shift.
    table = table + torch.einsum("nj,ikj->nik", field.frame.whiten_gradient(slopes), field.shifts)
    probabilities = probit.one_hot_probabilities(heights)
    ratios = (
        table.log_softmax(2).clamp(min=probit.LOG_RAREST) - probit.safe_log(probabilities)
    ).detach()
    ratios = ratios - (probabilities.detach() * ratios).sum(2, keepdim=True)
    gain = (probabilities * ratios).sum((1, 2)) + (slopes * continuous).sum(1) - log_chart
    return (gain * sound).mean()


def trained(
    job: Job, density: LabelDensity, field: MeanFieldMap, *, linear: bool, settled: bool
) -> MeanFieldMap:
    """The map after Adam, if that helps.

    `linear` says that the density is linear in each row. `settled` says that the shared potential
    is at its optimum already, as it is for independent labels that were summed out to train it.
    """
    linear = linear and not field.roots.numel()
    if not linear and density.count > MOST_SCORED_LABELS:
        return field
    steps, pairs, rate = SCORE_STEPS, MOST_PAIRS, RATE
    if linear:
        steps = LINEAR_STEPS
        pairs = min(MOST_PAIRS, max(FEWEST_PAIRS, BATCH_SCORES // field.intercepts.numel()))

    def gradient(current: Any) -> Sequence[Tensor]:
        half = current.reference(pairs, job.generator)
        gain = (_linear_gain if linear else _scored_gain)(
            density, current, torch.cat([half, -half])
        )
        return torch.autograd.grad(gain, current.parameters(), materialize_grads=True)

    product = field.scale * field.kappa
    settled = settled and product <= SHORT_PRODUCT * 2
    shared = _shared_rates(density, field.frame, 0.0 if settled else rate)
    # A shift is both a tilt of the scores and a move of ζ. The more sensitive sets its rate.
    room = min(product, 1 / density.count**0.5) / max(1, field.frame.dim) ** 0.5
    rates = [*shared, rate * room / 2, rate * field.roots, rate * (1 if settled else 4)]
    series: Any = adam_steps(field, gradient, rates, steps)  # type: ignore[arg-type]
    last = within_budget(series, field)
    x = field.reference(JUDGING_POINTS, job.generator).split(density.block)
    judged = [torch.cat([_ratios(density, m, part) for part in x]) for m in (field, last)]
    gains = floored(torch.stack(judged)).diff(dim=0)
    return last if gains.mean() > gains.std() / JUDGING_POINTS**0.5 else field


def _ratios(density: LabelDensity, field: MeanFieldMap, x: Tensor) -> Tensor:
    _, log_labels, values, log_chart = log_ratios(density, field, x)
    return values - log_labels - log_chart


def _shared_rates(density: LabelDensity, chart: TransportMap, rate: float) -> list[Tensor | float]:
    potential = chart.potential
    if not chart.dim:
        return [0.0] * len(chart.parameters())
    assert isinstance(potential, Quadratic | Ridge)
    rates = unit_rates(potential, rate)
    # The second is the factor's. Only the full form has units.
    rates[1] = rates[1] * coupled(density, identity(chart.center))
    return rates
