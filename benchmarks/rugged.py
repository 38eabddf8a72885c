"""The test problems of nested sampling, with their exact evidence and facts to judge draws by."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special, stats

from benchmarks.harness import ROOT

ALIASES = ROOT.parent / "shared" / "cases" / "sinusoid_nightly_aliases"
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Fact:
    """An event with its exact probability. `holds` takes draws, with a parameter in each column."""

    name: str
    holds: Callable[[np.ndarray], np.ndarray]
    probability: float

    def error(self, draws: np.ndarray, ess: float) -> float:
        """In standard errors. Fisher's arcsine makes that scale hold for rare events too."""
        angles = np.arcsin(np.sqrt([self.holds(draws).mean(), self.probability]))
        return float(2 * np.sqrt(ess) * abs(angles[0] - angles[1]))


@dataclass(frozen=True)
class Rugged:
    program: str
    data: dict
    columns: list[str]
    log_evidence: float
    facts: list[Fact]
    from_cube: Callable[[np.ndarray], np.ndarray]
    """The prior's quantile function. It and the likelihood take one point or a batch."""
    log_likelihood: Callable[[np.ndarray], np.ndarray]

    def write(self, folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.stan").write_text(self.program)
        return folder / "model.stan"

    def worst(self, draws: np.ndarray, ess: float) -> tuple[float, str]:
        """The fact that the draws miss by the most standard errors."""
        return max((fact.error(draws, ess), fact.name) for fact in self.facts)


def _vector(size: int) -> list[str]:
    return [f"x[{k + 1}]" for k in range(size)]


def _cells(low: float, high: float, count: int) -> tuple[np.ndarray, float]:
    step = (high - low) / count
    return low + step * (np.arange(count) + 0.5), step


def _quantiles(name: str, of: Callable, grid: np.ndarray, masses: np.ndarray) -> list[Fact]:
    """Facts at the cell edges nearest to the usual quantiles of the quantity `of`."""
    below, half = np.cumsum(masses) / masses.sum(), (grid[1] - grid[0]) / 2
    return [
        Fact(f"{name} < {grid[k] + half:.6g}", lambda x, e=grid[k] + half: of(x) < e, below[k])
        for k in np.searchsorted(below, LEVELS)
    ]


def eggbox() -> Rugged:
    """Eighteen equal peaks, of which the prior's box cuts ten (Feroz, Hobson and Bridges 2009)."""
    program = """
    parameters { vector<lower=0, upper=10 * pi()>[2] x; }
    model {
      target += uniform_lpdf(x | 0, 10 * pi());
      target += pow(2 + cos(x[1] / 2) * cos(x[2] / 2), 5);
    }"""

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return (2 + np.cos(x[..., 0] / 2) * np.cos(x[..., 1] / 2)) ** 5

    axis, _ = _cells(0, 10 * np.pi, 1500)
    values = log_likelihood(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))
    masses, nearest = special.softmax(values), np.rint(axis / (2 * np.pi))
    facts = [
        Fact(
            f"the peak at 2π({i}, {j})",
            lambda x, at=(i, j): (np.rint(x / (2 * np.pi)) == at).all(1),
            masses[nearest == i][:, nearest == j].sum(),
        )
        for i in range(6)
        for j in range(i % 2, 6, 2)
    ]
    # A level's curve needs a finer grid. All the quarters of peaks are alike, and this is one.
    fine = log_likelihood(np.stack(np.meshgrid(*[_cells(0, 1, 1500)[0]] * 2), -1))
    facts += [
        Fact(
            f"the log likelihood < {243 - fall}",
            lambda x, level=243 - fall: log_likelihood(x) < level,
            special.softmax(fine)[fine < 243 - fall].sum(),
        )
        for fall in (0.25, 1, 3)
    ]
    evidence = special.logsumexp(values) - np.log(values.size)
    return Rugged(
        program, {}, _vector(2), evidence, facts, lambda u: 10 * np.pi * u, log_likelihood
    )


def loggamma(dim: int = 10) -> Rugged:
    """Four modes with skewed tails (Beaujean and Caldwell 2013), scaled to the unit cube.

    The first coordinate is a mixture of two log-gammas, and the second of two normals. Half of the
    others are log-gamma, and half normal.
    """
    program = """
    data { int D; int H; }
    parameters { vector<lower=0, upper=1>[D] x; }
    model {
      vector[D] z = 30 * x - 20;
      target += uniform_lpdf(x | 0, 1) + D * log(30);
      target += log_mix(0.5, z[1] - exp(z[1]), z[1] + 10 - exp(z[1] + 10));
      target += log_mix(0.5, normal_lpdf(z[2] | 0, 1), normal_lpdf(z[2] | -10, 1));
      target += sum(z[3:H] - exp(z[3:H])) + normal_lpdf(z[H + 1:D] | 0, 1);
    }"""
    half = (dim + 2) // 2
    skewed = np.array([k == 0 or 2 <= k < half for k in range(dim)])

    def terms(x: np.ndarray) -> np.ndarray:
        z = 30 * x - 20
        values = np.where(skewed, z - np.exp(z), -z * z / 2 - np.log(2 * np.pi) / 2)
        first, second = z[..., 0] + 10, z[..., 1] + 10
        values[..., 0] = np.logaddexp(values[..., 0], first - np.exp(first))
        values[..., 1] = np.logaddexp(values[..., 1], -(second**2 + np.log(2 * np.pi)) / 2)
        values[..., :2] -= np.log(2)
        return values + np.log(30)

    axis, step = _cells(0, 1, 30_000)
    masses = np.exp(terms(np.repeat(axis[:, None], dim, 1))) * step
    facts = [
        fact
        for k, name in enumerate(_vector(dim))
        for fact in _quantiles(name, lambda x, k=k: x[:, k], axis, masses[:, k])
    ]
    low = masses[axis < 0.5, :2].sum(0) / masses[:, :2].sum(0)
    facts += [
        Fact(
            f"the mode at ({2 - a}/3, {2 - b}/3)",
            lambda x, at=(a, b): ((x[:, :2] < 0.5) == at).all(1),
            np.where([a, b], low, 1 - low).prod(),
        )
        for a in (0, 1)
        for b in (0, 1)
    ]
    evidence, data = np.log(masses.sum(0)).sum(), {"D": dim, "H": half}
    return Rugged(
        program, data, _vector(dim), evidence, facts, lambda u: u, lambda x: terms(x).sum(-1)
    )


def shells(dim: int = 10) -> Rugged:
    """Two spheres of radius 2 and thickness 0.1 (Feroz, Hobson and Bridges 2009)."""
    program = """
    data { int D; vector[D] c; }
    parameters { vector<lower=-6, upper=6>[D] x; }
    model {
      target += uniform_lpdf(x | -6, 6);
      target += log_sum_exp(normal_lpdf(sqrt(dot_self(x - c)) | 2, 0.1),
                            normal_lpdf(sqrt(dot_self(x + c)) | 2, 0.1));
    }"""
    center = 3.5 * np.eye(dim)[0]

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        rest = (x[..., 1:] ** 2).sum(-1)
        right, left = (np.sqrt(rest + (x[..., 0] - c) ** 2) - 2 for c in (3.5, -3.5))
        return np.logaddexp(-50 * right**2, -50 * left**2) - np.log(0.02 * np.pi) / 2

    def offsets(x: np.ndarray) -> np.ndarray:
        return x - np.sign(x[:, :1]) * center

    def radii(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offsets(x), axis=1)

    # The box is five thicknesses away at its nearest, and cuts under 1e-7 of the mass.
    radius, step = _cells(0, 3.5, 35_000)
    area = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * radius ** (dim - 1)
    masses = area * stats.norm.pdf(radius, 2, 0.1) * step
    facts = [Fact("the right shell", lambda x: x[:, 0] > 0, 0.5)]
    facts += _quantiles("the radius", radii, radius, masses)
    cosine = stats.beta((dim - 1) / 2, (dim - 1) / 2, loc=-1, scale=2)
    facts += [
        Fact(
            f"the cosine to axis {k + 1} < {edge:.3f}",
            lambda x, k=k, edge=edge: offsets(x)[:, k] < edge * radii(x),
            level,
        )
        for k in range(dim)
        for level, edge in zip(LEVELS, cosine.ppf(LEVELS), strict=True)
    ]
    evidence, data = np.log(2 * masses.sum()) - dim * np.log(12), {"D": dim, "c": center}
    return Rugged(
        program, data, _vector(dim), evidence, facts, lambda u: 12 * u - 6, log_likelihood
    )


def aliases() -> Rugged:
    """A sinusoid seen once a night. Given its frequency, its two amplitudes are Gaussian."""
    data = json.loads((ALIASES / "data.json").read_text())
    phases, y, variance = 2 * np.pi * np.array(data["t"]), np.array(data["y"]), 0.25
    constant = -len(y) * np.log(2 * np.pi * variance) / 2

    def from_cube(u: np.ndarray) -> np.ndarray:
        return np.concatenate([3 * u[..., :1], special.ndtri(u[..., 1:])], -1)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        angles = x[..., :1] * phases
        residuals = y - x[..., 1:2] * np.sin(angles) - x[..., 2:] * np.cos(angles)
        return constant - (residuals**2).sum(-1) / (2 * variance)

    f, _ = _cells(0, 3, 120_000)
    waves = np.stack([np.sin(f[:, None] * phases), np.cos(f[:, None] * phases)], 1)
    precisions, pulls = np.eye(2) + waves @ waves.swapaxes(1, 2) / variance, waves @ y / variance
    gains = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum(1)
    values = constant + (gains - y @ y / variance - np.linalg.slogdet(precisions)[1]) / 2
    masses = special.softmax(values)
    facts = _quantiles("f", lambda x: x[:, 0], f, masses)
    facts += [
        Fact(
            f"{k / 2} < f < {(k + 1) / 2}",
            lambda x, k=k: x[:, 0] // 0.5 == k,
            masses[f // 0.5 == k].sum(),
        )
        for k in range(6)
    ]
    evidence, program = special.logsumexp(values) - np.log(len(f)), ALIASES / "model.stan"
    return Rugged(
        program.read_text(), data, ["f", "a", "b"], evidence, facts, from_cube, log_likelihood
    )


PROBLEMS: dict[str, Callable[[], Rugged]] = {
    make.__name__: make
    for make in (eggbox, loggamma, shells, aliases)
    if make is not aliases or ALIASES.exists()
}
