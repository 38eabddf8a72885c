"""The fit for `labels=`: test the program's form, correct as it allows, and train the map."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.checks.audit import LARGEST_TOTAL_VARIATION, MARGIN, Audit, audit
from otstan.checks.improper import flat_directions
from otstan.checks.probe import LARGEST_MISSED_SHARE
from otstan.checks.verdict import COVERED, Finding
from otstan.climb import Solution
from otstan.correction.weights import Pool, weigh
from otstan.discrete import mean_field_training as training
from otstan.discrete.effects import flipped, measure_effects
from otstan.discrete.gibbs import CHAINS
from otstan.discrete.label_sampler import GibbsSampler, SummedSampler, inner_job
from otstan.discrete.labels import Given, LabelDensity
from otstan.discrete.mean_field import MeanFieldMap
from otstan.discrete.structure import accepted_points, row_period, summed_view
from otstan.discrete.summed import Summed
from otstan.errors import BudgetExhausted
from otstan.job import Job, within_budget
from otstan.maps.continuous import TransportMap
from otstan.maps.proposal import Defensive
from otstan.options import Convex
from otstan.pipeline import solve
from otstan.potentials.quadratic import identity
from otstan.potentials.ridge import Ridge
from otstan.sampling.drawer import Drawer
from otstan.sampling.sample import Sample
from otstan.sampling.sampler import CHECK_POINTS, Sampler
from otstan.targets.density import Density
from otstan.training.convex import can_regress, convex_rounds
from otstan.training.modes import Share
from otstan.training.regression import GOAL

MISFIT_POINTS = 512
# A label this certain changes about twice among the audit's points.
CERTAIN_SHARE = 1e-3
# Starting the map from evaluated flips may cost this many evaluations.
MOST_FLIP_EVALUATIONS = 200_000
SWITCHING = (
    "Corrected draws visit every mode. If the modes are relabellings of each other, the labels "
    "switch from draw to draw: relabel the draws, or order the components in the program."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Unfitted(Drawer):
    """What is left when the budget ends before the program's form is known."""

    def corrected(self, job: Job) -> tuple[Drawer, Sample]:
        raise BudgetExhausted


def solve_labels(job: Job) -> Solution:
    density = job.density
    assert isinstance(density, LabelDensity)
    try:
        with job.stage("start"):
            starts = accepted_points(job, density)
            # A label with a parameter of its own can put a spike in the summed-out density,
            # which no search is sure to find. Gibbs steps see every level of every label.
            many = density.count > density.continuous
            view = summed_view(job, density, starts) if many else None
        result = None if view is None else _by_summing(job, density, view)
        if result is None or result[0].has("wrong_form"):
            result = _by_gibbs(job, density, starts)
    except BudgetExhausted:
        origin = torch.zeros(density.continuous, dtype=torch.float64, device=job.options.device)
        field = training.uninformed(density, TransportMap.gaussian(origin, identity(origin)))
        result = Unfitted(map=field).out_of_budget().climb(job)
    return Solution(*result)  # type: ignore[arg-type]


def _by_summing(job: Job, density: LabelDensity, view: Summed) -> tuple[Drawer, Sample]:
    inner = inner_job(job, view)
    with job.stage("correction"):
        solution = solve(inner)
    view.limit = float("inf")
    modes = solution.sampler.metric
    job.notes.extend([*inner.notes, *[SWITCHING] * (len(modes.parts) > 1)])
    field = training.uninformed(density, training.in_form(job, density, modes.parts[0]))
    summed = SummedSampler(
        map=field,
        continuous=solution.sampler,
        labels=view.labels,
        chain=view.chain,
        log_mass=solution.sampler.evidence,
    )
    # The corrected draws come first: the map is trained with what they leave.
    reserve = job.options.draws * (view.table_calls + 1) * job.options.correct
    with density.reserving(reserve), suppress(BudgetExhausted):
        with job.stage("training"):
            field = _summed_map(job, density, view, solution.sampler, field.frame)
            summed = summed.replace(map=field)
            field = training.trained(job, density, field, linear=True, settled=not view.chain)
        summed = _audited(job, density, summed.replace(map=field), field)
    if summed.audit is None and not summed.findings:
        summed = summed.found(Finding("untrained"))
    if not job.options.correct or summed.suffices_for(job.options.draws):
        return summed, summed.own(job)
    try:
        with job.stage("correction"):
            return summed.completed(job, solution.sample)
    except BudgetExhausted:
        sampler = summed.out_of_budget()
        return sampler, sampler.own(job)


def _summed_map(
    job: Job, density: LabelDensity, view: Summed, inner: Sampler, chart: TransportMap
) -> MeanFieldMap:
    """The map for the heaviest mode.

    Where labels can match their conditionals, what is left of the objective is the continuous
    map's own, on the summed-out density. So the shared potential is trained there.
    """
    family, modes = job.options.family, inner.metric
    if chart.dim and density.spec.form == "full" and family != "affine":
        target: Density = view if len(modes.parts) == 1 else Share(view, modes, 0)
        own = inner.map if isinstance(inner.map, TransportMap) and len(modes.parts) == 1 else None
        if own and isinstance(own.potential, Ridge):
            chart = own
        elif isinstance(family, Convex) or (
            can_regress(job, chart.dim)
            and weigh(target, Defensive(chart), MISFIT_POINTS, job.generator).divergence > GOAL
        ):
            chart = within_budget(convex_rounds(job, target, chart), chart)

    def conditional(points: Tensor) -> Tensor:
        return torch.cat([view.terms(part).marginals()[1] for part in points.split(density.block)])

    return training.following(job, density, chart, conditional)


def _audited(
    job: Job, density: LabelDensity, sampler: SummedSampler, field: MeanFieldMap
) -> SummedSampler:
    inner = sampler.continuous
    if (count := len(inner.metric.parts)) > 1:
        return sampler.found(Finding("one_mode", numbers=(count,)))
    x = field.frame.reference(CHECK_POINTS, job.generator)
    widening = x.new_zeros(CHECK_POINTS)
    if field.frame.dim:
        drawn = Defensive(field.frame).propose(CHECK_POINTS, job.generator)
        x, widening = drawn.reference, drawn.log_proposal - drawn.log_map
    parts = []
    for part in x.split(density.block):
        reference = field.reference(len(part), job.generator)
        reference[:, field.dim - field.frame.dim :] = part
        parts.append(training.log_ratios(density, field, reference))
    points, log_labels, values, log_chart = map(torch.cat, zip(*parts, strict=True))
    pool = Pool(points, values, log_labels + log_chart + widening, log_labels + log_chart)
    job.log("mean field", pool.divergence)

    shift, labels = pool.weights - pool.map_weights, points[:, : density.count]
    moved = sum((shift @ (labels == k + 1).to(shift)).abs() for k in range(density.levels))
    error = float(torch.as_tensor(moved).max() + MARGIN * shift.norm()) / 2
    if not error < LARGEST_TOTAL_VARIATION:
        sampler = sampler.found(Finding("label_error", numbers=(min(error, 1),)))
    total, total_error = inner.log_mass
    noise = 3 * (total_error + pool.log_mass_error)
    # Any other proposal reaches where this map's own does not.
    vouched = inner.vouched and isinstance(inner.proposal, Defensive)
    if vouched and total - pool.log_mass <= LARGEST_MISSED_SHARE + noise:
        sampler = sampler.found(COVERED)
    bias = _without_certain_labels(density, pool, audit(density, pool, job.seed()))
    return sampler.replace(audit=bias)


def _without_certain_labels(density: LabelDensity, pool: Pool, bias: Audit) -> Audit:
    """A label that hardly ever changes has no sd to measure by. Only its probabilities count."""
    labels = pool.points[:, : density.count]
    changed = (labels != labels.mode(0).values).to(labels)
    certain = (pool.weights @ changed).maximum(pool.map_weights @ changed) < CERTAIN_SHARE
    columns = torch.tensor([index for index, _ in density.discrete_columns()], device=labels.device)
    ignored = torch.cat([columns[certain], len(density.layout.headers) + certain.nonzero()[:, 0]])
    names = ("mean_bias", "mean_noise", "sd_bias", "sd_noise")
    return bias.replace(**{name: getattr(bias, name).index_fill(0, ignored, 0) for name in names})


def _by_gibbs(job: Job, density: LabelDensity, starts: Tensor) -> tuple[Drawer, Sample]:
    with job.stage("start"):
        period = row_period(job, density, starts)
        effects, search = measure_effects(job, density, starts[0])
    chart = training.in_form(job, density, effects.modes.parts[0])
    field = training.leading(job, density, effects) if effects.measured else None
    sampler = GibbsSampler(
        map=field or training.uninformed(density, chart),
        effects=effects,
        starts=starts[:CHAINS],
        period=period,
        scattered=search.scattered,
        findings=(Finding("unsummed"), *[Finding("many_peaks")] * (search.scattered is not None)),
    )
    given = Given(density, effects.labels.view(1, -1))
    if density.continuous and (flat := flat_directions(given, effects.modes.parts[0], None)):
        return sampler.found(Finding("improper", (*flat,))).climb(job)
    if search.extent and (rounded := search.extent.rounded):
        return sampler.found(Finding("rounded", (*rounded,))).climb(job)
    # The corrected draws come first: the map is trained with what they leave.
    learnt, sample = sampler.climb(job) if job.options.correct else (sampler, None)

    def conditional(points: Tensor) -> Tensor:
        labels = effects.labels.expand(len(points), -1)
        if period:
            return density.at_rows(density.one_hot(labels), points)[1].softmax(2)
        if len(points) * effects.log_masses.numel() > MOST_FLIP_EVALUATIONS:
            return effects.log_masses.softmax(1).expand(len(points), -1, -1)
        return torch.stack([flipped(density, p) for p in density.join(labels, points)]).softmax(2)

    with suppress(BudgetExhausted), job.stage("training"):
        field = field or training.following(job, density, chart, conditional)
        learnt = learnt.replace(map=field)
        field = training.trained(job, density, field, linear=period > 0, settled=False)
        learnt = learnt.replace(map=field)
    return learnt, sample or learnt.own(job)
