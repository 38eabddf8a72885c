"""From the groups' shapes at some values of the globals to a map for all of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product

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
# So many modes get features of their own. A step between two must be this many sd from all, and is
# within exp(-STEEPNESS) of 0 or 1 at their centres.
FEATURED_MODES, APART, STEEPNESS = 4, 4.0, 36.0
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
    modes: Sequence[TransportMap],
    generator: torch.Generator,
    most: int = MOST_FEATURES,
    features: Features | None = None,
) -> LocalMap:
    """Regress the solutions on these features, or on up to `most` beyond the linear ones.

    `modes` has a Gaussian for each mode of the globals, heaviest first.
    """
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
    center, widths, fixed = modes[0].center, modes[0].widths(), _fixed(modes, solved.shared)
    affine = fixed(solved.shared)
    lengths = roots * summed(shapes.factor.square(), -2).sqrt().flatten(1)
    middle = shapes.mean[solved.values.argmax()].flatten()
    gaps = shapes.mean.flatten(1) - middle

    def shifts(anchors: Tensor) -> Tensor:
        return times(shapes.factor, gaps.addmm(affine, anchors, alpha=-1).view_as(shapes.mean))[
            :, None
        ]

    anchored, others = _anchoring(affine, lengths, gaps), regressed(shapes)
    given = (
        features if features and len(roots) >= FEWEST_PER_FEATURE * len(features.terms) else None
    )
    first = shifts(anchored(affine[:, :0]))
    for _ in range(ANCHORINGS):
        chosen = given or _selected(solved, modes, fixed, roots, [first, *others], most, generator)
        design = chosen(solved.shared)
        basis = torch.linalg.qr(roots * design).Q
        anchors = anchored(basis)
        before, first = first, shifts(anchors)
        if given:
            break
        # A neck magnifies an error in the anchors, which then drowns what features could explain.
        left = [_unexplained(basis, roots * own.flatten(1)) for own in (before, first)]
        if not (left[0] > 2 * left[1] and left[1] > REANCHORED):
            break
    solver, targets = _solver(design, roots), [first, *others]
    coefficients = [(solver @ p.flatten(1)).view(-1, *p.shape[1:]) for p in targets]
    shears = coefficients.pop() * shear_mask(grouping) if grouping.bridge else None
    if (size := grouping.members.shape[1]) > 1:
        coefficients[-1] *= grouping.real[:, torch.triu_indices(size, size, 1)[1]]
    level, slopes, gated = anchors.tensor_split([1, 1 + len(center)])
    slopes = slopes / widths[:, None]
    anchors = torch.cat([level + middle - center @ slopes, slopes, gated])
    curved = shapes.weights is not None
    return LocalMap(grouping, chosen, anchors, tuple(coefficients), typical, curved, shears)


def _selected(
    solved: Solved,
    modes: Sequence[TransportMap],
    fixed: Features,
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
    lines = fixed(solved.shared)[:, : 1 + modes[0].dim]
    slopes = (_solver(lines, roots) @ targets[1].flatten(1))[1:].norm(dim=1)
    candidates = _candidates(fixed, modes, slopes.argsort(descending=True)[:MOST_CURVED])
    most = min(most, len(roots) // POINTS_PER_FEATURE)
    terms = _chosen(candidates, solved.shared, roots, sketch, most)
    return candidates.using(_padded(terms, roots))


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


def _features(like: Tensor, pieces: list[tuple], terms: list[tuple[int, ...]]) -> Features:
    axes, knots, slopes, kinds = like.new_tensor(pieces).mT
    return Features(axes.long(), knots, slopes, kinds.long(), _padded(terms, like))


def _padded(terms: list[tuple[int, ...]], like: Tensor) -> Tensor:
    return torch.tensor([(*term, *[0] * FACTORS)[:FACTORS] for term in terms], device=like.device)


def _fixed(modes: Sequence[TransportMap], shared: Tensor) -> Features:
    """What the anchors are made of: a constant and a line in each global.

    A mode far from the heavier ones has them again, behind a step, since its locals lie elsewhere.
    """
    centers = torch.stack([mode.center for mode in modes])
    widths, dim = torch.stack([mode.widths() for mode in modes]), centers.shape[1]

    def lines(mode: int) -> list[tuple]:
        return [(axis, centers[mode, axis], 1 / widths[mode, axis], LINE) for axis in range(dim)]

    pieces = [(0, 0.0, 1.0, ONE), *lines(0)]
    terms = [(), *((line,) for line in range(1, len(pieces)))]
    for mode in range(1, min(len(modes), FEATURED_MODES)):
        distances = (centers[mode] - centers[:mode]) / (widths[mode] + widths[:mode])
        nearest = distances.abs().amax(1).argmin()
        axis = int(distances[nearest].abs().argmax())
        knot = (centers[nearest] + distances[nearest] * widths[nearest])[axis]
        gaps, beyond = centers[:, axis] - knot, int((shared[:, axis] > knot).sum())
        known = min(beyond, len(shared) - beyond) > POINTS_PER_FEATURE * (1 + dim)
        if known and (gaps.abs() > APART * widths[:, axis]).all():
            step, slope = len(pieces), STEEPNESS * gaps[mode].sign() / gaps.abs().min()
            pieces += [(axis, knot, slope, STEP), *lines(mode)]
            terms += [(step,), *((step, line) for line in range(step + 1, len(pieces)))]
    return _features(centers, pieces, terms)


def _candidates(fixed: Features, modes: Sequence[TransportMap], curved: Tensor) -> Features:
    """The fixed terms, with more pieces: hinges and steps both ways, at each mode's scale."""
    pieces = torch.stack([fixed.axes, fixed.knots, fixed.slopes, fixed.kinds], dim=1).tolist()
    for mode, axis in product(modes[:FEATURED_MODES], curved.tolist()):
        center, sd = float(mode.center[axis]), float(mode.widths()[axis])
        for (knot, width), kind, sign in product(KNOTS, (HINGE, STEP), (1, -1)):
            pieces.append((axis, center + knot * sd, sign / width / sd, kind))
    return _features(fixed.knots, pieces, fixed.terms.tolist())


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
    pieces = candidates.pieces(shared).mT.contiguous()
    terms = [tuple(filter(None, term)) for term in candidates.terms.tolist()]
    columns, rough = (roots * candidates(shared)).mT, pieces.mT.float()
    basis = torch.linalg.qr(columns.mT).Q.mT
    wanted, free = wanted - basis.mT @ (basis @ wanted), 1 - basis.square().sum(0)
    (count, width), room = wanted.shape, len(terms) + most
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
    return terms
