"""Tiles: as many Gaussians as it takes to follow a cloud of points, and the modes they form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otstan.maps.continuous import TransportMap, standard_normal
from otstan.maps.matching import triangular
from otstan.maps.mixture import Mixture, totals
from otstan.potentials.quadratic import identity
from otstan.search.gaussian import factor_of

# Tiles differ only in the directions where the whitened gradient strays this far from a normal's,
# in mean square, and in at least so many. A gamma's logarithm with shape 2 gives 0.3.
RUGGED_FISHER, FEWEST_DIRECTIONS = 0.5, 3
# A tile must gain this many nats a parameter: Akaike's one, and one for being chosen.
PENALTY = 2.0
# The tree is this much deeper than an even one that has just enough points for each leaf's shape.
SPARE_DEPTH, POWER_STEPS, CUT_STEPS = 3, 4, 3
# In smoothing the cuts, a point is shared among this many tiles.
NEIGHBOURS = 3
# Two tiles belong to one mode if they have this share of the lighter one's mass in common.
JOINING_SHARE = 0.02
JITTER = 1e-13


@dataclass(frozen=True)
class _Clusters:
    """Gaussians of some groups of points, in whitened coordinates."""

    sizes: Tensor
    means: Tensor
    scatters: Tensor
    fishers: Tensor
    covariances: Tensor

    def __getitem__(self, rows: Tensor) -> _Clusters:
        return _Clusters(*(field[rows] for field in vars(self).values()))

    @classmethod
    def of(
        cls, z: Tensor, g: Tensor, weights: Tensor, labels: Tensor, parents: _Clusters
    ) -> _Clusters:
        """Few points show no shape, but their gradients bound it from below (Cramér and Rao)."""

        def summed(rows: Tensor) -> Tensor:
            return totals(labels, rows, len(parents.sizes))

        dim, sizes = z.shape[1], summed(weights).clamp(min=JITTER)
        means, counts = summed(weights[:, None] * z) / sizes[:, None], sizes[:, None, None]
        scatters, squares = (
            summed((weights[:, None] * rows)[:, :, None] * rows[:, None])
            for rows in (z - means[labels], g)
        )
        fishers = (squares + dim * parents.fishers) / (counts + dim)
        least = _inverse(fishers + _inverse(parents.covariances))
        covariances = (scatters + (dim + 1) * least) / (counts + dim)
        return cls(sizes, means, scatters, fishers, covariances)

    def scores(self) -> Tensor:
        """The penalised log likelihood of each group's points."""
        dim, factors = self.means.shape[1], _factors(self.covariances)
        volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1)
        misfits = (_inverse(self.covariances) * self.scatters).sum((1, 2)) / 2
        penalty = PENALTY * (dim + 1) * (dim + 2) / 2
        return self.sizes * (self.sizes.log() - volumes) - misfits - penalty


def _factors(covariances: Tensor) -> Tensor:
    traces = covariances.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    return torch.linalg.cholesky_ex(covariances + JITTER * traces * identity(covariances)).L


def _inverse(covariances: Tensor) -> Tensor:
    root = torch.linalg.solve_triangular(_factors(covariances), identity(covariances), upper=False)
    return root.mT @ root


def _sides(z: Tensor, labels: Tensor, groups: _Clusters, generator: torch.Generator) -> Tensor:
    """Cut each group across the direction in which its spread most exceeds its local width."""
    count, dim = groups.means.shape
    operator = (groups.fishers + identity(z)) @ groups.covariances
    normals = standard_normal(count, dim, generator).to(z.device)[..., None]
    for _ in range(POWER_STEPS):
        normals = torch.nn.functional.normalize(operator @ normals, dim=1)
    along = ((z - groups.means[labels]) * normals[labels, :, 0]).sum(1)
    sides = along > 0
    for _ in range(CUT_STEPS):
        halves = 2 * labels + sides
        sums = totals(halves, along, 2 * count)
        middles = (sums / halves.bincount(minlength=2 * count).clamp(min=1)).view(-1, 2).mean(1)
        sides = along > middles[labels]
    return sides


def _leaves(z: Tensor, g: Tensor, generator: torch.Generator) -> tuple[Tensor, _Clusters]:
    """Each point's tile, by a tree of cuts.

    Halving a row of modes gains nothing until single ones are left, so the tree is grown in full
    and then pruned.
    """
    (count, dim), ones, eye = z.shape, z.new_ones(len(z)), identity(z)[None]
    labels = torch.zeros_like(ones, dtype=torch.long)
    groups = _Clusters(ones[:1], z[:1], eye, (g.mT @ g)[None] / count, eye)
    parents, levels = labels[:1], []
    for depth in range(max(0, round(math.log2(count / (dim + 1)))) + SPARE_DEPTH):
        if depth:
            halves, labels = (2 * labels + _sides(z, labels, groups, generator)).unique(
                return_inverse=True
            )
            parents = halves // 2
        groups = _Clusters.of(z, g, ones, labels, groups[parents])
        levels.append((labels, parents, groups))

    best, kept = z.new_full((len(parents),), -math.inf), []
    for _, parents, groups in reversed(levels):
        scores = groups.scores().nan_to_num(-math.inf, neginf=-math.inf)
        kept.append(scores >= best)
        best = totals(parents, scores.maximum(best), int(parents[-1]) + 1)
    nodes, first = torch.full_like(labels, -1), 0
    for (labels, *_), whole in zip(levels, reversed(kept), strict=True):
        nodes = nodes.where((nodes >= 0) | ~whole[labels], labels + first)
        first += len(whole)
    fields = zip(*(vars(groups).values() for *_, groups in levels), strict=True)
    nodes, labels = nodes.unique(return_inverse=True)
    return labels, _Clusters(*map(torch.cat, fields))[nodes]


def tiled(
    points: Tensor, gradients: Tensor, generator: torch.Generator, smoothings: int = 0
) -> Mixture:
    """Gaussians that follow these distinct points of a density. Steps of EM smooth their cuts.

    In the directions where the density is nearly normal they all share one form, which is taken
    from the gradients. So dozens of ordinary parameters need no more points in each tile.
    """
    dim, mean = points.shape[1], points.mean(0)
    frame = TransportMap.gaussian(mean, factor_of(points.mT.cov().view(dim, dim)))
    z, g = frame.whiten(points), frame.whiten_gradient(gradients).clamp(-1e50, 1e50)
    _, strays, turn = torch.linalg.svd((z + g) / len(z) ** 0.5, full_matrices=False)
    rugged = min(dim, max(FEWEST_DIRECTIONS, int((strays.square() > RUGGED_FISHER).sum())))
    z, g = z @ turn.mT, g @ turn.mT
    own, slopes = z[:, :rugged], g[:, :rugged]

    labels, tiles = _leaves(own, slopes, generator)
    for _ in range(smoothings * (len(tiles.sizes) > 1)):
        order = tiles.sizes.argsort(descending=True)
        tiles, width = tiles[order], min(NEIGHBOURS, len(order))
        ranks = torch.arange(len(order), device=z.device) * JITTER
        mixture = Mixture.of_gaussians(
            tiles.means, _factors(tiles.covariances), tiles.sizes.log() - ranks
        )
        shares, labels = mixture.log_joint(own).topk(width)
        at, pulls = (rows.repeat_interleave(width, dim=0) for rows in (own, slopes))
        # A tile's own last shape must not bound its next, or it could only shrink.
        loose = _Clusters(**vars(tiles) | {"covariances": 16 * tiles.covariances})
        tiles = _Clusters.of(at, pulls, shares.softmax(1).flatten(), labels.flatten(), loose)
        tiles = tiles[tiles.sizes > 0.5]

    # The rest, given those: by Stein's identity, the regression of its gradient is its precision.
    design = torch.cat([z, torch.ones_like(z[:, :1])], dim=1)
    solution = torch.linalg.solve(design.mT @ design, design.mT @ g[:, rugged:])
    curvatures, vectors = torch.linalg.eigh(-(solution[rugged:-1] + solution[rugged:-1].mT) / 2)
    root = vectors * curvatures.clamp(min=0.25).rsqrt()
    lean = solution @ root @ root.mT
    leading = torch.cat([identity(own), lean[:rugged]], dim=1) @ turn @ frame.scale.mT
    centers = mean + tiles.means @ leading + lean[-1] @ turn[rugged:] @ frame.scale.mT
    rest = (frame.scale @ turn[rugged:].mT @ root).expand(len(centers), -1, -1)
    # A mean of few points is itself uncertain.
    factors = _factors(tiles.covariances * (1 + 2 / tiles.sizes.clamp(min=1))[:, None, None])
    roots = torch.cat([leading.mT @ factors, rest], dim=2)
    return Mixture.of_gaussians(centers, triangular(roots), tiles.sizes.log())


def joined(tiles: Mixture, points: Tensor, weights: Tensor) -> Mixture:
    """The modes: one Gaussian for each set of tiles that overlap at these weighted points."""
    shares = tiles.log_shares(points).exp()
    masses = tiles.log_weights.exp()
    linked = shares.mT @ (weights[:, None] * shares) > JOINING_SHARE * masses.minimum(
        masses[:, None]
    )
    labels = torch.arange(len(masses), device=masses.device)
    while not torch.equal(lower := labels.where(linked, labels[:, None]).amin(1), labels):
        labels = lower
    modes = [pooled(tiles, labels == label) for label in labels.unique()]
    return Mixture.of_gaussians(*map(torch.stack, zip(*modes, strict=True)))


def pooled(tiles: Mixture, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the factor of the covariance and the log weight of the chosen tiles together."""
    assert (stack := tiles.stacked)
    stack, weights = stack[chosen], tiles.log_weights[chosen].softmax(0)
    mean = weights @ stack.centers
    roots = torch.cat([stack.matrices, (stack.centers - mean)[..., None]], dim=2)
    roots = (weights.sqrt()[:, None, None] * roots).transpose(0, 1).flatten(1)
    return mean, triangular(roots), tiles.log_weights[chosen].logsumexp(0)
