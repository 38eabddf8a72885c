"""Finding a posterior's hierarchy in its draws and their gradients, to non-centre it."""

from __future__ import annotations

import torch
from torch import Tensor

from otstan.maps.noncentring import Noncentring, features_of
from otstan.potentials.quadratic import identity

# Parents are sought among the coordinates that the others pin down most.
CANDIDATES, MOST_PARENTS = 48, 8
# A parent must promise this share of the Fisher divergence that is left.
SMALLEST_GAIN, CLOSE_GAIN = 0.05, 0.5
ROUGH_STEPS, NEWTON_STEPS = 2, 2
# Below this, the square of a standardised residual or gradient says little about the scale.
SMALL_SQUARE = 0.1
RIDGE = 1e-6


def fit_noncentring(points: Tensor, gradients: Tensor) -> Noncentring | None:
    """None if no coordinate sets the scales of others.

    Each coordinate, given the parents, gets the normal that is closest in Fisher divergence.
    Gradients make that far more precise than the draws alone would. Parents are added greedily,
    each to set locations alone, or scales too.
    """
    center, width, steepness = points.mean(0), points.std(0), gradients.std(0)
    if not ((width * steepness).isfinite() & (width * steepness > 0)).all():
        return None
    unit = (width / steepness).sqrt()
    candidates = (width * steepness).argsort(descending=True)[:CANDIDATES]
    fit = _Conditionals((points - center) / unit, gradients * unit, candidates)
    while len(fit.chosen) < min(MOST_PARENTS, len(center) - 1) and fit.add_parent():
        for _ in range(ROUGH_STEPS):
            fit.step(newton=False)
    if not fit.scaling:
        return None
    for _ in range(NEWTON_STEPS):
        fit.step(newton=True)

    parents = candidates[fit.chosen]
    child = torch.ones_like(center).index_fill(0, parents, 0)
    offset = (center + unit * fit.coefficients[0, 0]) * child
    # The constants of the log scale and the shift are left to the chains' metric.
    location, log_scale, shift = fit.coefficients[:, 1:] * child
    shift = unit * fit.coefficients[1, 0].exp() * shift
    coefficients = torch.stack([unit * location, log_scale, shift])
    return Noncentring(parents, center[parents], width[parents], offset, coefficients)


class _Conditionals:
    """A mean and an sd at each point, for each coordinate of x, whose gradients are g.

    They lower the mean of (r + h)², where r = (x - mean) / sd and h = g · sd. A parent of scales
    moves the mean only in proportion to the sd: deep in a neck, any other error would be vast.
    """

    coefficients: Tensor
    """As those of `Noncentring`, with a constant as the first feature."""

    def __init__(self, x: Tensor, g: Tensor, candidates: Tensor) -> None:
        self.x, self.g, self.candidates = x, g, candidates
        self.standard = x[:, candidates] / x[:, candidates].std(0)
        self.mean, self.log_sd = torch.zeros_like(x), torch.zeros_like(x)
        self.sd, self.first_losses = torch.ones_like(x), (x + g).square().sum(0)
        self.locating: list[int] = []
        self.scaling: list[int] = []

    @property
    def chosen(self) -> list[int]:
        """The parents, as indices of the candidates."""
        return sorted({*self.locating, *self.scaling})

    def add_parent(self) -> bool:
        """Take the candidate and role whose first Newton step promises most, if that is enough."""
        r, h, own = (self.x - self.mean) / self.sd, self.g * self.sd, self.standard
        error, parents = r + h, self.candidates[self.chosen]
        by_mean = (own.mT @ (error / self.sd)).square() / (own.square().mT @ self.sd**-2)
        by_scale = (own.mT @ (error * (r - h))).square() / (own.square().mT @ (r * r + h * h)) / 2
        gains = torch.stack([by_mean, by_scale]).index_fill(2, parents, 0)
        gains = gains.sum(2) - gains[:, :, self.candidates].diagonal(dim1=1, dim2=2)
        gains[0, self.locating] = gains[1, self.scaling] = 0
        # A parent is left as it is, and so loses what the earlier parents did for it.
        losses = error.square().sum(0)
        lost = (self.first_losses - losses).clamp(min=0).index_fill(0, parents, 0)
        needed = lost[self.candidates] + SMALLEST_GAIN * losses.index_fill(0, parents, 0).sum()
        gains = gains.where(gains > needed, 0.0)
        if not gains.max() > 0:
            return False
        # In a neck any member of a group predicts the others nearly as well as their mean does.
        # The mean comes earlier among the candidates.
        index = int((gains.amax(0) >= CLOSE_GAIN * gains.max()).nonzero()[0])
        role = int(gains[:, index].argmax())
        (self.locating, self.scaling)[role].append(index)
        return True

    def step(self, *, newton: bool) -> None:
        """Refit the sds and then the means. Newton's steps are exact but short."""
        chosen = self.chosen
        features = features_of(self.standard[:, chosen])
        design = torch.cat([torch.ones_like(self.x[:, :1]), features], dim=1)
        linear = {index: 1 + place for place, index in enumerate(chosen)}
        sizes = [linear[index] + len(chosen) for index in self.scaling]
        located = [0, *(linear[index] for index in self.locating)]
        scaled = [0, *(linear[index] for index in self.scaling), *sizes]
        shifted = [0, *linear.values(), *sizes]
        found = design.new_zeros(3, design.shape[1], self.x.shape[1])
        found[1, scaled] = self._fit_scales(design[:, scaled], newton)
        found[0, located], found[2, shifted] = self._fit_means(
            design[:, located], design[:, shifted]
        )
        self.coefficients = found

    def _fit_scales(self, design: Tensor, newton: bool) -> Tensor:
        r2, h2 = ((self.x - self.mean) / self.sd).square(), (self.g * self.sd).square()
        if newton:
            weights = 2 * (r2 + h2)
            goal = weights * self.log_sd + r2 - h2
            found = _solve(_grams(design, weights, design), goal.mT @ design)
        else:
            goal = self.log_sd + ((r2 + SMALL_SQUARE) / (h2 + SMALL_SQUARE)).log() / 4
            found = _solve(design.mT @ design, goal.mT @ design)
        self.log_sd = design @ found
        self.sd = self.log_sd.exp()
        return found

    def _fit_means(self, located: Tensor, shifted: Tensor) -> tuple[Tensor, Tensor]:
        """Least squares of x / sd + sd · g, on `located` / sd and on `shifted`."""
        size, inverse = located.shape[1], 1 / self.sd
        goal = self.x * inverse + self.sd * self.g
        moments = torch.cat([(goal * inverse).mT @ located, goal.mT @ shifted], dim=1)
        grams = moments.new_empty(*moments.shape, moments.shape[1])
        grams[:, :size, :size] = _grams(located, inverse.square(), located)
        grams[:, :size, size:] = _grams(located, inverse, shifted)
        grams[:, size:, :size] = grams[:, :size, size:].mT
        grams[:, size:, size:] = shifted.mT @ shifted
        location, shift = _solve(grams, moments).tensor_split([size])
        self.mean = (located @ location).addcmul(self.sd, shifted @ shift)
        return location, shift


def _grams(left: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    """leftᵀ diag(w) right, for each column w of `weights`."""
    products = left[:, :, None] * right[:, None]
    return (weights.mT @ products.flatten(1)).view(-1, *products.shape[1:])


def _solve(grams: Tensor, moments: Tensor) -> Tensor:
    """Least-squares coefficients, one column for each row of `moments`."""
    ridge = RIDGE * grams.diagonal(dim1=-2, dim2=-1)[..., None] * identity(moments)
    return torch.linalg.solve_ex(grams + ridge, moments[..., None]).result[..., 0].mT
