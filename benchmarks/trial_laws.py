"""The trial's two Stan programs, each with an exact sampler of its posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

NORMAL, STUDENT, PLATEAU, GAMMA = 1, 2, 3, 4

MIXTURE = """
functions {
  real standard(real z, int law, real shape) {
    if (law == 1) return normal_lpdf(z | 0, 1);
    if (law == 2) return student_t_lpdf(z | shape, 0, 1);
    if (law == 3)
      return log_inv_logit(shape * (1 + z)) + log_inv_logit(shape * (1 - z))
             + log1m_exp(-2 * shape) - log(2);
    return gamma_lpdf(z | shape, 1);
  }
}
data {
  int P; int B; int F; int S; int K; int M; int N;
  real top; real place; real flare;
  vector[M] log_weight; array[M] int law; vector[M] shape; vector[M] named;
  matrix[M, K] location; matrix[M, K] width;
  vector[P + B + F] shift; matrix[P + B + F, P + B + F] unmix; vector[S] counts;
}
parameters {
  vector<lower=0>[P] positive; vector<lower=0, upper=top>[B] bounded; vector[F] free;
  vector<lower=0>[S] rate;
}
model {
  vector[P + B + F] u = unmix * (append_row(append_row(positive, bounded), free) - shift);
  vector[M] terms = log_weight;
  for (m in 1:M)
    for (k in 1:K)
      terms[m] += standard((u[k] - location[m, k] - named[m] * place) / width[m, k],
                           law[m], shape[m]) - log(width[m, k]);
  target += log_sum_exp(terms);
  if (N > 0) target += normal_lpdf(segment(u, K + 1, N) | 0, exp(flare * u[1] / width[1, 1]));
  if (P + B + F > K + N) target += normal_lpdf(tail(u, P + B + F - K - N) | 0, 1);
  if (S > 0) target += gamma_lpdf(rate | counts, 1);
}"""

MULTILEVEL = """
data {
  int J; int M; int centred; real place; vector[J] y; vector[J] se;
  vector[M] log_weight; matrix[M, 2] named; matrix[M, 2] location; matrix[M, 2] width;
}
parameters { real mu; real log_tau; vector[J] effect; }
model {
  vector[M] terms = log_weight;
  for (m in 1:M)
    terms[m] += normal_lpdf(mu | location[m, 1] + named[m, 1] * place, width[m, 1])
                + normal_lpdf(log_tau | location[m, 2] + named[m, 2] * place, width[m, 2]);
  target += log_sum_exp(terms);
  if (centred) {
    target += normal_lpdf(effect | mu, exp(log_tau)) + normal_lpdf(y | effect, se);
  } else {
    target += normal_lpdf(effect | 0, 1) + normal_lpdf(y | mu + exp(log_tau) * effect, se);
  }
}"""


@dataclass(frozen=True)
class Component:
    """A product of one law over the few coordinates that have the structure."""

    log_weight: float
    location: np.ndarray
    width: np.ndarray
    law: int = NORMAL
    shape: float = 1.0
    """A Student's degrees of freedom, the sharpness of a plateau's edges, or a gamma's shape."""
    named: bool = False
    """Whether the program has its place as a single number of the data."""

    def log_density(self, u: np.ndarray) -> np.ndarray:
        z, shape = (u - self.location) / self.width, self.shape
        if self.law == PLATEAU:
            edges = special.log_expit(shape * (1 + z)) + special.log_expit(shape * (1 - z))
            values = edges + np.log(-np.expm1(-2 * shape) / 2)
        else:
            values = self._standard().logpdf(z)
        return self.log_weight + (values - np.log(self.width)).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        size = count, len(self.location)
        if self.law == PLATEAU:
            z = rng.uniform(-1, 1, size) + rng.logistic(size=size) / self.shape
        else:
            z = self._standard().rvs(size, rng)
        return self.location + self.width * z

    def _standard(self):
        if self.law == NORMAL:
            return stats.norm()
        return (stats.t if self.law == STUDENT else stats.gamma)(self.shape)


def _labels(log_masses: list[float], count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(len(log_masses), count, p=special.softmax(log_masses))


@dataclass(frozen=True)
class Mixed:
    """A mixture in the first coordinates of u = unmix (x - shift), whose others are normal."""

    components: list[Component]
    shift: np.ndarray
    mix: np.ndarray
    counts: np.ndarray
    """The shapes of some skewed parameters, which are never rotated."""
    top: float | None = None
    """If given, the mixture's coordinates lie between zero and this, which may be infinite."""
    necked: int = 0
    flare: float = 0.0
    """The log sd of so many `necked` coordinates grows by this with each width of the first."""
    program = MIXTURE

    @property
    def size(self) -> int:
        return len(self.components[0].location)

    @property
    def data(self) -> dict:
        parts, cut = self.components, self.size * (self.top is not None)
        bounded = cut * (self.top != np.inf)
        place = next((part.location[0] for part in parts if part.named), 0.0)
        sizes = {"P": cut - bounded, "B": bounded, "F": len(self.shift) - cut, "N": self.necked}
        return sizes | {
            "S": len(self.counts),
            "K": self.size,
            "M": len(parts),
            "top": self.top if bounded else 1.0,
            "place": place,
            "flare": self.flare,
            "log_weight": [part.log_weight for part in parts],
            "law": [part.law for part in parts],
            "shape": [part.shape for part in parts],
            "named": [float(part.named) for part in parts],
            "location": np.array([part.location - part.named * place for part in parts]),
            "width": np.array([part.width for part in parts]),
            "shift": self.shift,
            "unmix": np.linalg.inv(self.mix),
            "counts": self.counts,
        }

    def structured(self, x: np.ndarray) -> np.ndarray:
        """The mixture's coordinates at these values of the parameters."""
        return (x[:, : len(self.shift)] - self.shift) @ np.linalg.inv(self.mix)[: self.size].T

    def inside(self, u: np.ndarray) -> np.ndarray:
        return np.ones(len(u), bool) if self.top is None else ((0 < u) & (u < self.top)).all(1)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The mixture's coordinates at Stan's usual starts."""
        x = rng.uniform(-2, 2, (count, len(self.shift)))
        if self.top is not None:
            x = np.exp(x) if self.top == np.inf else self.top * special.expit(x)
        return self.structured(x)

    def within(self, index: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the mixture's coordinates from one component, whatever the bounds."""
        return self.components[index].draw(count, rng)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        kept = np.zeros((0, self.size))
        while len(kept) < count:
            labels = _labels([part.log_weight for part in self.components], count, rng)
            u = np.empty((count, self.size))
            for index in range(len(self.components)):
                u[labels == index] = self.within(index, (labels == index).sum(), rng)
            kept = np.concatenate([kept, u[self.inside(u)]])[:count]
        rest = rng.normal(size=(count, len(self.shift) - self.size))
        if self.necked:
            rest[:, : self.necked] *= np.exp(self.flare * kept[:, :1] / self.components[0].width[0])
        rates = rng.gamma(self.counts, size=(count, len(self.counts)))
        return np.column_stack([self.shift + np.column_stack([kept, rest]) @ self.mix.T, rates])


@dataclass(frozen=True)
class Hierarchy:
    """Normal groups under a normal mixture on (mu, log tau). Given tau, all else is Gaussian."""

    components: list[Component]
    y: np.ndarray
    se: np.ndarray
    centred: bool
    varied: int
    """The global in whose prior the components differ."""
    program = MULTILEVEL

    @property
    def data(self) -> dict:
        parts = self.components
        place = next((part.location[self.varied] for part in parts if part.named), 0.0)
        named = np.outer([part.named for part in parts], np.eye(2)[self.varied])
        return {
            "J": len(self.y),
            "M": len(parts),
            "centred": int(self.centred),
            "place": place,
            "y": self.y,
            "se": self.se,
            "log_weight": [part.log_weight for part in parts],
            "named": named,
            "location": np.array([part.location for part in parts]) - named * place,
            "width": np.array([part.width for part in parts]),
        }

    def structured(self, x: np.ndarray) -> np.ndarray:
        return x[:, :2]

    def inside(self, u: np.ndarray) -> np.ndarray:
        return np.ones(len(u), bool)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-2, 2, (count, 2))

    def _given(self, part: Component, log_tau: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean and sd of mu given each tau, and the likelihood with mu integrated out."""
        variances = np.exp(2 * log_tau)[:, None] + self.se**2
        precision = part.width[0] ** -2 + (1 / variances).sum(1)
        mean = part.location[0] + ((self.y - part.location[0]) / variances).sum(1) / precision
        misfit = ((self.y - mean[:, None]) ** 2 / variances + np.log(2 * np.pi * variances)).sum(1)
        prior = stats.norm.logpdf(mean, part.location[0], part.width[0])
        return mean, precision**-0.5, prior - (misfit + np.log(precision / (2 * np.pi))) / 2

    def _cells(self, part: Component) -> tuple[np.ndarray, float, np.ndarray]:
        """A grid over log tau, its step, and the log of each cell's mass in one component."""
        z, step = np.linspace(-12, 12, 12_001, retstep=True)
        log_tau = part.location[1] + part.width[1] * z
        masses = stats.norm.logpdf(z) + np.log(step) + self._given(part, log_tau)[2]
        return log_tau, step * part.width[1], masses

    def log_likelihood(self, part: Component) -> float:
        return float(special.logsumexp(self._cells(part)[2]))

    def within(self, index: int, count: int, rng: np.random.Generator) -> np.ndarray:
        grid, step, masses = self._cells(part := self.components[index])
        log_tau = grid[_labels(masses, count, rng)] + step * rng.uniform(-0.5, 0.5, count)
        return np.column_stack([rng.normal(*self._given(part, log_tau)[:2]), log_tau])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        masses = [part.log_weight + self.log_likelihood(part) for part in self.components]
        labels, shared = _labels(masses, count, rng), np.empty((count, 2))
        for index in range(len(masses)):
            shared[labels == index] = self.within(index, (labels == index).sum(), rng)
        mu, tau = shared[:, :1], np.exp(shared[:, 1:])
        precision = 1 + (tau / self.se) ** 2
        z = rng.normal(tau * (self.y - mu) / self.se**2 / precision, precision**-0.5)
        return np.column_stack([shared, mu + tau * z if self.centred else z])
