"""From the groups' shapes at some values of the globals to a map for all of them."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from otstan.maps.conditional import LOG_SCALE_RANGE, LocalMap, regressed
from otstan.maps.continuous import TransportMap, standard_normal
from otstan.maps.features import HINGE, LINE, ONE, STEP, Features
from otstan.maps.groups import Grouping, shear_mask, summed, times
from otstan.multilevel.marginal import Solved
from otstan.potentials.quadratic import identity

# A point counts as this power of its density, so that far tails are fitted too, down to this depth.
TEMPERING, DEEPEST_NATS = 0.3, 30.0
# Knots and widths of the curved pieces, in sd. Only the globals that move the scales most get any.
KNOTS = (*((knot, 0.5) for knot in range(-4, 4)), *((knot, 1.5) for knot in (-6, -3, 0, 3)))
MOST_CURVED, FACTORS = 6, 3
MOST_FEATURES, POINTS_PER_FEATURE, FEWEST_PER_FEATURE = 200, 4, 3
# A feature must lower the divergence by this much, and by this multiple of what chance would.
SMALLEST_GAIN, SIGNIFICANCE = 3e-4, 4.0
# Curves are solved less exactly than Gaussians, so with them it must gain this many times more.
CURVE_NOISE = 10.0
# Features are chosen on this many random mixtures of all that is regressed.
SKETCH = 24
SHORTLIST, LEAST_FREEDOM = 48, 0.03
# A feature this nearly in the span of the others would only add large, cancelling coefficients.
COLLINEAR = 1e-4
# An error in a log scale is multiplied by the distance from the anchor. This is its square.
SCALE_ERROR = 1e-3
# Features are chosen again, up to so many times in all, while the means are off by this divergence.
ANCHORINGS, REANCHORED = 4, 0.02
# How much a squared error in each regressed part adds to the divergence, as a root.
SHIFT, LOG_DIAGONAL, LOG_WEIGHT = 1.0, math.sqrt(2), 0.2


def smoothed(
    grouping: Grouping,
    solved: Solved,
    gaussian: TransportMap,
    generator: torch.Generator,
    most: int = MOST_FEATURES,
    features: Features | None = None,
) -> LocalMap:
    """Regress the solutions on these features, or on up to `most` beyond the linear ones."""
    depths = (solved.values.quantile(0.75) - solved.values).clamp(min=0)
    logs = solved.shapes.diagonal.log()
    typical = logs[solved.values.argsort()[len(logs) // 2 :]].mean(0)
    heights = (logs - typical).abs().amax((1, 2))
    kept = (depths < DEEPEST_NATS) & (heights < LOG_SCALE_RANGE / 1.5)
    solved, roots = (
        solved if kept.all() else solved[kept],
        (-TEMPERING * depths[kept] / 2).exp()[:, None],
    )
    roots, shapes = roots / roots.norm(), solved.shapes
    center, widths = gaussian.center, gaussian.widths()
    affine = torch.cat([torch.ones_like(roots), (solved.shared - center) / widths], dim=1)
    lengths = roots * summed(shapes.factor.square(), -2).sqrt().flatten(1)
    middle = shapes.mean[solved.values.argmax()].flatten()
    gaps = shapes.mean.flatten(1) - middle

    def shifts(anchors: Tensor) -> Tensor:
        return times(shapes.factor, gaps.addmm(affine, anchors, alpha=-1).view_as(shapes.mean))[
            :, None
        ]

    anchored, others = _anchoring(affine, lengths, gaps), regressed(shapes)
    choosing = features is None or len(roots) < FEWEST_PER_FEATURE * len(features.terms)
    first = shifts(anchored(affine[:, :0]))
    for _ in range(ANCHORINGS):
        if choosing or features is None:
            features = _selected(solved, gaussian, affine, roots, [first, *others], most, generator)
        design = features(solved.shared)
        basis = torch.linalg.qr(roots * design).Q
        anchors = anchored(basis)
        before, first = first, shifts(anchors)
        # A neck magnifies an error in the anchors, which then drowns what features could explain.
        left = [_unexplained(basis, roots * own.flatten(1)) for own in (before, first)]
        if not (choosing and left[0] > 2 * left[1] and left[1] > REANCHORED):
            break
    assert features is not None
    solver, targets = _solver(design, roots), [first, *others]
    coefficients = [(solver @ p.flatten(1)).view(-1, *p.shape[1:]) for p in targets]
    shears = coefficients.pop() * shear_mask(grouping) if grouping.bridge else None
    if (size := grouping.members.shape[1]) > 1:
        coefficients[-1] *= grouping.real[:, torch.triu_indices(size, size, 1)[1]]
    slopes = anchors[1:] / widths[:, None]
    anchors = torch.cat([anchors[:1] + middle - center @ slopes, slopes])
    curved = shapes.weights is not None
    return LocalMap(grouping, features, anchors, tuple(coefficients), typical, curved, shears)


def _selected(
    solved: Solved,
    gaussian: TransportMap,
    affine: Tensor,
    roots: Tensor,
    targets: list[Tensor],
    most: int,
    generator: torch.Generator,
) -> Features:
    shapes = solved.shapes
    scales = [SHIFT, LOG_DIAGONAL, *[LOG_WEIGHT] * (shapes.weights is not None), 1.0, 1.0, 1.0]
    sketch = sum(
        scale * part.flatten(1) @ standard_normal(part[0].numel(), SKETCH, generator).to(roots)
        for scale, part in zip(scales, targets, strict=False)
    )
    sketch = roots * sketch / (SKETCH * (CURVE_NOISE if shapes.resolution else 1)) ** 0.5
    slopes = (_solver(affine, roots) @ targets[1].flatten(1))[1:].norm(dim=1)
    curved = slopes.argsort(descending=True)[:MOST_CURVED]
    candidates = _candidates(gaussian.center, gaussian.widths(), curved)
    most = min(most, len(roots) // POINTS_PER_FEATURE)
    terms = _chosen(candidates, solved.shared, roots, sketch, most)
    return candidates.using(torch.tensor(terms, device=roots.device))


def _unexplained(basis: Tensor, targets: Tensor) -> float:
    return float(targets.addmm(basis, basis.mT @ targets, alpha=-1).square().sum())


def _solver(design: Tensor, roots: Tensor) -> Tensor:
    """The matrix from targets to their coefficients, by weighted least squares."""
    norms = (roots * design).norm(dim=0).clamp(min=1e-300)
    return torch.linalg.pinv(roots * design / norms, rtol=1e-9) / norms[:, None] * roots.mT


def _anchoring(affine: Tensor, lengths: Tensor, means: Tensor) -> Callable[[Tensor], Tensor]:
    """For each local, the affine function whose distance from it, in sd, a basis best explains."""
    size, scaled = affine.shape[1], lengths * means
    gram = (lengths.square().mT @ _products(affine, affine)).view(-1, size, size)
    ridge = 1e-13 * gram.diagonal(dim1=1, dim2=2).diag_embed() + 1e-300 * identity(gram)
    gram, wanted = (
        (1 + SCALE_ERROR) * gram + ridge,
        (1 + SCALE_ERROR) * (lengths * scaled).mT @ affine,
    )

    def anchored(basis: Tensor) -> Tensor:
        cross = (lengths.mT @ _products(affine, basis)).view(len(gram), size, -1)
        explained = (cross @ (scaled.mT @ basis)[..., None])[..., 0]
        anchors = torch.linalg.solve_ex(gram - cross @ cross.mT, wanted - explained).result
        return anchors.mT.nan_to_num(0, 0, 0)

    return anchored


def _products(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[:, None]).flatten(1)


def _candidates(center: Tensor, widths: Tensor, curved: Tensor) -> Features:
    """The constant, then a line in each global, and then hinges both ways and steps."""
    rows = [(0, 0.0, 1.0, ONE), *((axis, 0.0, 1.0, LINE) for axis in range(len(center)))]
    for axis in curved.tolist():
        for knot, width in KNOTS:
            ways = ((1, HINGE), (-1, HINGE), (1, STEP), (-1, STEP))
            rows += [(axis, knot, sign / width, kind) for sign, kind in ways]
    axes, knots, slopes, kinds = center.new_tensor(rows).mT
    axes = axes.long()
    knots, slopes = center[axes] + knots * widths[axes], slopes / widths[axes]
    return Features(axes, knots, slopes, kinds.long(), axes[:0, None])


def _savings(free: Tensor, residuals: Tensor, units: Tensor) -> Tensor:
    """How much the leave-one-out squared error falls, if each row of `units` joins the basis.

    `free` is one less each point's leverage.
    """
    explained, before = units @ residuals, residuals.square().sum(1)
    changes = (units * explained.square().sum(1, keepdim=True)).addmm_(
        explained, residuals.mT, alpha=-2
    )
    left = free.addcmul(units, units, value=-1).clamp_(min=LEAST_FREEDOM).square_()
    after = before.addcmul(units, changes).div_(left).sum(1)
    return (before / free.clamp(min=LEAST_FREEDOM).square()).sum() - after


@torch.inference_mode()
def _chosen(
    candidates: Features, shared: Tensor, roots: Tensor, wanted: Tensor, most: int
) -> list[tuple[int, ...]]:
    """Forward selection, as in Friedman's MARS: each new term is an old one times one more piece.

    For every such product, it keeps the squared length of what is outside the chosen terms' span,
    and its inner products with what is left of `wanted`. Of those that gain most, it takes the one
    that does best on points left out, since a term that serves one far point bends the rest.
    Points are on the last axis, and the shortlist is made in single precision.
    """
    pieces, linear = candidates.pieces(shared).mT.contiguous(), 1 + shared.shape[1]
    terms: list[tuple[int, ...]] = [(), *((piece,) for piece in range(1, linear))]
    columns, rough = roots.mT * pieces[:linear], pieces.mT.float()
    basis = torch.linalg.qr(columns.mT).Q.mT
    wanted, free = wanted - basis.mT @ (basis @ wanted), 1 - basis.square().sum(0)
    (count, width), room = wanted.shape, linear + most
    parents: list[tuple[int, ...]] = []
    values, inner = pieces.new_empty(room, count), rough.new_empty(room, width, len(pieces))
    floors, outside = rough.new_empty(2, room, len(pieces))
    squares, fresh = rough.square(), list(zip(terms, columns, strict=True))
    for _ in range(most):
        for term, column in fresh:
            if len(term) < FACTORS:
                both = (torch.cat([wanted.mT, basis]) * column).float() @ rough
                row, length = len(parents), column.square().float() @ squares
                values[row], inner[row], floors[row] = column, both[:width], COLLINEAR * length
                outside[row] = length - both[width:].square().sum(0)
                parents.append(term)
        own = slice(len(parents))
        gains = inner[own].square().sum(1).div_(outside[own])
        gains = gains.where(outside[own] > floors[own], 0.0).flatten()
        best = gains.topk(min(SHORTLIST, len(gains)))
        rows, used = best.indices // len(pieces), best.indices % len(pieces)
        options = values.index_select(0, rows).mul_(pieces.index_select(0, used))
        units = options.addmm(options @ basis.mT, basis, alpha=-1)
        units /= units.norm(dim=1, keepdim=True)
        savings = _savings(free, wanted, units)
        choice = int(savings.where(best.values > 0, 0.0).nan_to_num(0).argmax())
        chance = float(wanted.square().sum()) / count
        gain = min(float(savings[choice]), float(best.values[choice]))
        if not gain > max(SMALLEST_GAIN, SIGNIFICANCE * chance):
            break
        terms.append((*parents[int(rows[choice])], int(used[choice])))
        fresh, unit = [(terms[-1], options[choice])], units[choice]
        along, explained = (values[own] * unit).float() @ rough, unit @ wanted
        outside[own].addcmul_(along, along, value=-1)
        inner[own].addcmul_(along[:, None], explained.float()[:, None], value=-1)
        basis, wanted = torch.cat([basis, unit[None]]), wanted.addr(unit, explained, alpha=-1)
        free = free - unit.square()
    return [(*term, *[0] * FACTORS)[:FACTORS] for term in terms]
