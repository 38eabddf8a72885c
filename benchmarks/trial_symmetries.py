"""Seeded regressions with a symmetry, so that each of two mirrored modes has half of the mass."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from benchmarks.rugged import Fact
from benchmarks.trial_cases import FALSE_ALARM, Random, between

PROGRAM = """
data {{ int N, J; array[N] int g; vector[N] x, y; }}
parameters {{ {} real<lower=0> sigma; {} }}
model {{
  sigma ~ lognormal(-1, 1); {}
  {}
}}
generated quantities {{ real side = {}; }}"""
# For the effects `u` of the groups: what is declared, and how the model comes by them.
SPREAD = "real<lower=0> spread_{u}; vector[J] {u}_of;", "spread_{u} ~ normal(0, {most});"
EFFECTS = {
    "none": ("", "vector[N] {u} = rep_vector({center}, N);"),
    "centred": (
        SPREAD[0],
        SPREAD[1] + " {u}_of ~ normal({center}, spread_{u}); vector[N] {u} = {u}_of[g];",
    ),
    "non-centred": (
        SPREAD[0],
        SPREAD[1] + " {u}_of ~ std_normal(); vector[N] {u} = {center} + spread_{u} * {u}_of[g];",
    ),
}
GROUPS, ROWS, NOISE = (4, 41), (5, 16), (0.05, 0.4)
LEAST_SPREAD, MOST_SPREAD = 0.02, {"u": 0.5, "v": 0.5, "a": 10}


@dataclass(frozen=True)
class Curve:
    """A likelihood in `u` and `v`, which may vary by group around `centers`, and intercepts `a`."""

    declared: str
    model: str
    centers: dict[str, float]
    """The parameters on which `u` and `v` are centred, with their true values."""
    side: str
    """The symmetry changes its sign."""
    inputs: Callable[[int], np.ndarray]
    mean: Callable[..., np.ndarray]


def _signed(rng: Random, low: float, high: float) -> float:
    return rng.choice([-1, 1]) * between(rng, low, high)


def wave(rng: Random) -> Curve:
    """The amplitude changes sign, and the phase makes half a turn."""
    level, amplitude = rng.normal(0, 5), _signed(rng, 1, 20)
    return Curve(
        "real level, amplitude; real<lower=-pi(), upper=pi()> phase;",
        "[level, amplitude] ~ normal(0, 10);"
        " y ~ normal(level + amplitude * cos(x + u) + a, sigma);",
        {"phase": rng.uniform(-3, 3)},
        "amplitude",
        lambda count: rng.uniform(0, 2 * np.pi, count),
        lambda x, u: level + amplitude * np.cos(x + u),
    )


def unit(rng: Random) -> Curve:
    """The weights into and out of a neural network's unit change sign."""
    level, bias, weight = rng.normal(0, 5), rng.normal(), _signed(rng, 1, 3)
    return Curve(
        "real level, height; vector[2] weights;",
        "[level, height] ~ normal(0, 10); weights ~ normal(0, 3);"
        " y ~ normal(level + u .* tanh(weights[1] + weights[2] * x) + a, sigma);",
        {"height": _signed(rng, 1, 10)},
        "height",
        lambda count: rng.normal(0, 1.5, count),
        lambda x, u: level + u * np.tanh(bias + weight * x),
    )


def dose(rng: Random) -> Curve:
    """A logistic curve's two ends trade places, and its slope changes sign."""
    low, rise, slope = rng.normal(0, 10), between(rng, 3, 50), _signed(rng, 1, 4)
    middle = rng.normal(0, 3)
    return Curve(
        "real bottom, top, slope, middle;",
        "[bottom, top] ~ normal(0, 30); [slope, middle] ~ normal(0, 5);"
        " y ~ normal(bottom + (top - bottom) * inv_logit(slope * (x - u)) + a, sigma);",
        {"middle": middle},
        "slope",
        lambda count: middle + rng.uniform(-4, 4, count),
        lambda x, u: low + rise * special.expit(slope * (x - u)),
    )


def rates(rng: Random) -> Curve:
    """A drug's rates of absorption and of clearance trade places."""
    cleared, level = rng.normal(-2, 0.5), rng.normal(0, 3)

    def mean(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        p, q = np.exp(u), np.exp(v)
        return level + np.log((np.exp(-q * x) - np.exp(-p * x)) / (p - q))

    return Curve(
        "real absorbed, level, cleared;",
        "[absorbed, cleared] ~ normal(-1, 2); level ~ normal(0, 5);"
        " vector[N] p = exp(u), q = exp(v);"
        " y ~ normal(level + log((exp(-q .* x) - exp(-p .* x)) ./ (p - q)) + a, sigma);",
        {"absorbed": cleared + rng.uniform(2, 3.5), "cleared": cleared},
        "absorbed - cleared",
        lambda count: between(rng, 0.1, 20, count),
        mean,
    )


def decays(rng: Random) -> Curve:
    """Two exponential decays, whose parameters have unlike names, trade places."""
    slow, base = rng.normal(-2, 0.5), rng.normal(2, 1)
    fast = slow + rng.uniform(2.5, 4)
    return Curve(
        "real burst, fast, base, slow;",
        "[burst, base] ~ normal(2, 3); [fast, slow] ~ normal(-1, 2);"
        " y ~ normal(log(exp(u - exp(fast) * x) + exp(v - exp(slow) * x)) + a, sigma);",
        {"burst": base + rng.uniform(1, 3), "base": base},
        "fast - slow",
        lambda count: between(rng, 0.05, 20, count),
        lambda x, u, v: np.logaddexp(u - np.exp(fast) * x, v - np.exp(slow) * x),
    )


def lines(rng: Random) -> Curve:
    """The two regressions of a mixture trade places."""
    first, slopes, share = rng.normal(0, 5), rng.normal(0, 1, 2), rng.uniform(0.25, 0.75)
    return Curve(
        "real low, high; vector[2] b; real<lower=0, upper=1> w;",
        "[low, high] ~ normal(0, 10); b ~ normal(0, 3); w ~ beta(4, 4);"
        " for (n in 1:N) target += log_mix(w, normal_lpdf(y[n] | u[n] + b[1] * x[n] + a[n], sigma),"
        " normal_lpdf(y[n] | v[n] + b[2] * x[n] + a[n], sigma));",
        {"low": first, "high": first + rng.uniform(3, 10)},
        "high - low",
        lambda count: rng.normal(size=count),
        lambda x, u, v: np.where(rng.random(len(x)) < share, u + slopes[0] * x, v + slopes[1] * x),
    )


KINDS: list[Callable[[Random], Curve]] = [wave, unit, dose, rates, decays, lines]


@dataclass(frozen=True)
class Regression:
    program: str
    data: dict


@dataclass(frozen=True)
class Case:
    law: Regression
    left_out = 0

    def judge(self, draws: np.ndarray, ess: float) -> dict:
        """By the last column. A trusting verdict promises an ESS of half the draws."""
        fact = Fact("the weight of one side", lambda x: x[:, -1] > 0, 0.5)
        error = fact.error(draws, min(np.fmax(ess, len(draws) / 2), len(draws)))
        found = f"{fact.name}: {fact.holds(draws).mean():.3g} for 0.5"
        right = bool(error < stats.norm.isf(FALSE_ALARM / 2))
        return {"right": right, "errors": error, "worst": found}


def generate(seed: int) -> Case:
    """The kinds take turns. Their own effects and the intercepts are written in any way."""
    rng = np.random.default_rng(seed)
    curve, groups = KINDS[seed % len(KINDS)](rng), int(between(rng, *GROUPS))
    g = np.arange(groups * rng.integers(*ROWS)) % groups
    own, intercepts = rng.choice([*EFFECTS], 2)
    terms = [(u, *center, own) for u, center in zip("uv", curve.centers.items(), strict=False)]
    declared, model, values = [], [], []
    for u, center, true, form in [*terms, ("a", "0", 0.0, intercepts)]:
        for texts, text in zip((declared, model), EFFECTS[form], strict=True):
            texts.append(text.format(u=u, center=center, most=MOST_SPREAD[u]))
        spread = (form != "none") * between(rng, LEAST_SPREAD, MOST_SPREAD[u])
        values.append(rng.normal(true, spread, groups)[g])
    x = curve.inputs(len(g))
    y = rng.normal(curve.mean(x, *values[:-1]) + values[-1], between(rng, *NOISE))
    parts = curve.declared, " ".join(declared), " ".join(model), curve.model, curve.side
    data = {"N": len(g), "J": groups, "g": g + 1, "x": x, "y": y}
    return Case(Regression(PROGRAM.format(*parts), data))
