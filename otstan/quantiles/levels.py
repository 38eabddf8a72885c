"""From a radius in the reference to a level: the chi distribution, calibrated against draws."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from otstan.errors import ArgumentError

Array = NDArray[np.float64]

# A tail probability that rests on fewer draws than this is off by more than a fifth.
TAIL_DRAWS = 25
# Knots lie this far apart in normal scores, so at most 0.04 apart in probability.
KNOT_SPACING = 0.1
# Draws agree with the chi distribution if no knot is further from it, in standard errors.
AGREEMENT = 3.0
# Even then, a level may differ from the draws' by no more than a fifth of the promised 0.01.
LARGEST_SHRINKAGE = 0.002
# The widest 2% of the 2,048 points that check a map lie around this tail probability, or beyond.
CHECKED_TAIL = 1e-4
# The asymptotic series is used where x > a + 600, and its terms shrink at least that long.
SERIES_TERMS, SMALLEST_TAIL = 600, 1e-290


def checked_level(level: Any, name: str = "level") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ArgumentError(f"{name} must be strictly between 0 and 1, but is {level!r}.")
    return float(level)


def chi_radius(dim: int, level: Any) -> Any:
    """The radius of the ball that holds `level` of N(0, I)."""
    return np.sqrt(2 * special.gammaincinv(dim / 2, level))


def chi_log_tail(dim: int, radii: Array) -> Array:
    """The log of the mass of N(0, I) beyond each radius, even where that mass underflows."""
    a, x = dim / 2, radii**2 / 2
    tail = special.gammaincc(a, x)
    far = tail < SMALLEST_TAIL
    result = np.log(np.where(far, 1, tail))
    # Γ(a, x) = x^(a-1) e^(-x) [1 + (a-1)/x + (a-1)(a-2)/x² + …]
    x = x[far]
    series = np.cumprod((a - np.arange(1, SERIES_TERMS)) / x[:, None], axis=1).sum(1)
    result[far] = (a - 1) * np.log(x) - x + np.log1p(series) - special.gammaln(a)
    return result


def score_grid(count: int, spacing: float) -> Array:
    """Evenly spaced normal scores, as far out as `count` draws can estimate their quantiles."""
    reach = max(-special.ndtri(min(TAIL_DRAWS / count, 0.25)), spacing)
    return np.linspace(-reach, reach, 2 * round(reach / spacing) + 1)


def polyline(x: Any, knots: Array, heights: Array, slopes: tuple[float, float] = (1, 1)) -> Any:
    """Linear interpolation that goes on beyond the first and last knots, at the given slopes."""
    below, above = np.minimum(x - knots[0], 0), np.maximum(x - knots[-1], 0)
    return np.interp(x, knots, heights) + slopes[0] * below + slopes[1] * above


@dataclass(frozen=True)
class Levels:
    """An increasing function from a map's radii to those that an exact map would give."""

    dim: int
    radii: Array
    exact: Array

    @classmethod
    def chi(cls, dim: int) -> Levels:
        knots = np.array([0, chi_radius(dim, 1 - CHECKED_TAIL)])
        return cls(dim, knots, knots)

    @classmethod
    def calibrated(cls, dim: int, radii: Array) -> Levels:
        """From the radii of exact draws. Past the last knot the tail is chi's, shifted to join."""
        levels = special.ndtr(score_grid(len(radii), KNOT_SPACING))
        exact = chi_radius(dim, levels)
        ordered = np.sort(radii)
        noise = AGREEMENT * np.sqrt(levels * (1 - levels) / len(radii))
        agree = (abs(ordered.searchsorted(exact) / len(radii) - levels) <= noise).all()
        slack = np.minimum(noise, LARGEST_SHRINKAGE) * agree
        low, high = np.quantile(ordered, np.clip([levels - slack, levels + slack], 0, 1))
        return cls(dim, np.append(0, exact.clip(low, high)), np.append(0, exact))

    @property
    def checked_radius(self) -> float:
        return float(self.radii[-1])

    def radius(self, level: float) -> float:
        return float(polyline(chi_radius(self.dim, level), self.exact, self.radii))

    def rank(self, radii: Array) -> Array:
        ranks = special.gammainc(self.dim / 2, polyline(radii, self.radii, self.exact) ** 2 / 2)
        return ranks.clip(np.finfo(float).tiny, np.nextafter(1, 0))

    def log_tail(self, radii: Array) -> Array:
        return chi_log_tail(self.dim, polyline(radii, self.radii, self.exact))
