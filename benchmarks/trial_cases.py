"""A seeded generator of awkward posteriors with exact answers, and the judge of their draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import special, stats

from benchmarks.rugged import LEVELS, Fact
from benchmarks.trial_laws import GAMMA, NORMAL, PLATEAU, STUDENT, Component, Hierarchy, Mixed

Law = Mixed | Hierarchy
Random = np.random.Generator

MOST_ORDINARY = 50
# A component leaves a trace where it raises the log density by this much. It can be found if that
# holds at this share of a blind search's points: nested samplers keep 500 to 2,000 points alive.
TRACE_NATS, FINDABLE_SHARE = 0.1, 1e-3
BLIND_POINTS, BLIND_REACH = 50_000, 1e6
EXACT_DRAWS = 100_000
# The chance that exact draws are judged wrong.
FALSE_ALARM = 1e-4


def between(rng: Random, low: float, high: float, size: int | None = None):
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _log_odds(rng: Random) -> float:
    """Against the first component, which one time in eight is a decoy with no mass."""
    return rng.uniform(7, 30) if rng.random() < 1 / 8 else rng.uniform(-5, 5)


def _tails(rng: Random) -> tuple[int, float]:
    return (NORMAL, 1.0) if rng.random() < 0.5 else (STUDENT, between(rng, 2.5, 20))


def _first(size: int, tails: tuple[int, float]) -> Component:
    return Component(0.0, np.zeros(size), np.ones(size), *tails)


def _among(rng: Random, components: list[Component], turn: bool = True, **extras) -> Mixed:
    """Put the structure among ordinary parameters, give all their own units, and maybe rotate."""
    ordinary = 0 if rng.random() < 0.2 else int(between(rng, 1, MOST_ORDINARY + 1))
    skewed = rng.binomial(ordinary, rng.choice([0, 0.2]))
    size = len(components[0].location)
    own = size + extras.get("necked", 0)
    dim, unit = own + ordinary - skewed, between(rng, 0.01, 100)
    units = unit * between(rng, 0.1, 10, dim)
    shift, mix = units * rng.normal(0, 2, dim), np.eye(dim)
    lags = abs(np.subtract.outer(*[np.arange(dim - own)] * 2))
    mix[own:, own:] = np.linalg.cholesky(rng.uniform(0, 0.9) ** lags)
    if turn and dim > 1 and rng.random() < 0.4 and not any(part.named for part in components):
        mix = units[:, None] * stats.ortho_group.rvs(dim, random_state=rng) @ mix
    else:
        # The structured parameters stay the mixture's own, so that zero and `place` are theirs.
        units[:size], shift[:size] = 1, 0
        mix = units[:, None] * mix
        components = [
            replace(part, location=unit * part.location, width=unit * part.width)
            for part in components
        ]
        if extras.get("top"):
            extras["top"] *= unit
    return Mixed(components, shift, mix, between(rng, 2, 50, skewed), **extras)


def modes(rng: Random) -> Law:
    """Two to four, from 3 to 100,000 sd apart, whose widths differ by up to 1,000 times."""
    size, tails = rng.choice([1, 1, 2, 3]), _tails(rng)
    components, center = [_first(size, tails)], rng.normal(0, 2, size)
    for index in range(rng.choice([1, 1, 1, 2, 3])):
        way = rng.normal(size=size)
        location = between(rng, 3, 1e5) * way / np.linalg.norm(way)
        width = between(rng, 1e-3, 1e3) ** rng.choice([0.3, 1]) * between(rng, 0.5, 2, size)
        own = tails if rng.random() < 0.75 else _tails(rng)
        named = size == 1 and index == 0 and rng.random() < 0.25
        components.append(Component(_log_odds(rng), location, width, *own, named))
    return _among(rng, [replace(part, location=part.location + center) for part in components])


def spike(rng: Random) -> Law:
    """Up to a million times narrower than its slab: at zero, a named place, the top or anywhere."""
    size, where = rng.choice([1, 1, 1, 2]), rng.choice(["zero", "named", "top", "anywhere"])
    slab = replace(_first(size, _tails(rng)), location=rng.normal(0, 1.5, size))
    location = slab.location + (where != "top") * rng.normal(0, 1.5, size)
    location = {"zero": np.zeros(size), "named": location[:1].repeat(size)}.get(where, location)
    width = between(rng, 1e-6, 0.1) * np.ones(size)
    named = where in ("zero", "named")
    return _among(rng, [slab, Component(_log_odds(rng), location, width, *_tails(rng), named)])


def plateau(rng: Random) -> Law:
    """Up to 100,000 times wider than its peak, under or beside it, with soft or steep edges."""
    size = rng.choice([1, 1, 1, 2])
    width = np.append(between(rng, 5, 1e5), between(rng, 1, 5, size - 1))
    location = width * rng.choice([rng.uniform(-1, 1), -1, 1]) * np.eye(size)[0]
    wide = Component(rng.uniform(-5, 5), location, width, PLATEAU, between(rng, 3, 300))
    return _among(rng, [_first(size, _tails(rng)), wide])


def neck(rng: Random) -> Law:
    """A funnel of one to nine coordinates, from a slight one to Neal's."""
    necked, flare = int(between(rng, 1, 10)), between(rng, 0.2, 1.5)
    return _among(rng, [_first(1, (NORMAL, 1.0))], necked=necked, flare=flare)


def heavy(rng: Random) -> Law:
    """One mode, with Student's tails of 1 to 10 degrees of freedom in one to three directions."""
    return _among(rng, [_first(rng.choice([1, 1, 2, 3]), (STUDENT, between(rng, 1, 10)))])


def bounds(rng: Random) -> Law:
    """Mass that a bound cuts or that piles up at it, and up to two modes elsewhere in the range."""
    size, span, tails = rng.choice([1, 1, 2]), between(rng, 5, 1e4), _tails(rng)
    first = replace(_first(size, tails), location=rng.uniform(-1, 3, size))
    if rng.random() < 0.5:
        first = _first(size, (GAMMA, between(rng, 0.1, 3)))
    components = [first]
    for _ in range(rng.choice([0, 1, 1, 2])):
        location = span * np.where(rng.random(size) < 0.2, 1, rng.random(size))
        width = between(rng, 0.01, span / 3) * np.ones(size)
        components.append(Component(_log_odds(rng), location, width, *tails))
    return _among(rng, components, turn=False, top=rng.choice([span, np.inf]))


def multilevel(rng: Random) -> Law:
    """8 to 50 groups, with a spike or a far component in the prior of mu or of log tau."""
    groups, varied = int(between(rng, 8, MOST_ORDINARY + 1)), rng.integers(2)
    se = between(rng, 0.5, 2, groups)
    y = rng.normal(rng.normal(0, 2), np.hypot(between(rng, 0.3, 3), se))
    slab = Component(0.0, np.zeros(2), np.array([5.0, rng.uniform(1, 2)]))
    law = Hierarchy([slab], y, se, bool(rng.integers(2)), varied)
    shared = law.within(0, 1000, rng)[:, varied]
    away, narrowing = rng.normal(0, 1.5), between(rng, 1e-4, 0.1)
    if rng.random() < 0.5:
        away = rng.choice([-1, 1]) * between(rng, 3, 15 if varied else 1000)
        narrowing = between(rng, 0.01, 3)
    location, width = slab.location.copy(), slab.width.copy()
    location[varied], width[varied] = shared.mean() + away * shared.std(), narrowing * shared.std()
    other = Component(0.0, location, width, named=rng.random() < 0.5)
    # The prior's weights are set so that the posterior's are of the usual sizes.
    log_weight = _log_odds(rng) + law.log_likelihood(slab) - law.log_likelihood(other)
    return replace(law, components=[slab, replace(other, log_weight=log_weight)])


KINDS: list[Callable[[Random], Law]] = [modes, spike, plateau, modes, bounds]
KINDS += [neck, modes, heavy, multilevel, multilevel]


def shares(law: Law, u: np.ndarray) -> np.ndarray:
    """Each component's log share of the density at these structured coordinates."""
    return special.log_softmax([part.log_density(u) for part in law.components], axis=0)


def blind_search(law: Law, index: int, rng: Random) -> np.ndarray:
    """Half are draws of one component. Half lie in any direction, at any scale of its widths."""
    own = law.within(index, BLIND_POINTS, rng)
    low, center, high = np.quantile(own, stats.norm.cdf([-1, 0, 1]), axis=0)
    ways = rng.normal(size=own.shape)
    ways *= (between(rng, 1, BLIND_REACH, len(own)) / np.linalg.norm(ways, axis=1))[:, None]
    points = np.concatenate([own, center + ways * (high - low) / 2])
    return points[law.inside(points)]


def faintest(law: Law, rng: Random) -> float:
    """The share of a blind search that shows the faintest component, on the best way to it.

    The way begins where most of Stan's starts lead. Named places and the summits of the components
    that are found can be read directly.
    """
    parts, least = law.components, 1.0
    latest = int(np.bincount(shares(law, law.starts(1000, rng)).argmax(0)).argmax())
    best = {index: float(part.named) for index, part in enumerate(parts) if index != latest}
    while best:
        points = blind_search(law, latest, rng)
        points = np.concatenate([parts[latest].location[None], points])
        traces = shares(law, points) > np.log(-np.expm1(-TRACE_NATS))
        # A gamma's place is its bound, where it has no density and nothing can be read.
        on_top = (isinstance(law, Mixed) and law.inside(points[:1])[0]) & traces[:, 0]
        best = {i: max(seen, traces[i].mean(), on_top[i]) for i, seen in best.items()}
        least = min(least, best.pop(latest := max(best, key=best.get)))
    return float(least)


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    law: Law
    faintest: float
    left_out: int
    """How many posteriors this seed gave before one whose components could all be found."""

    def facts(self) -> list[Fact]:
        """Each component's weight, and the quantiles of the parameters, rotated or not."""
        law, exact = self.law, self.law.draw(EXACT_DRAWS, np.random.default_rng(self.seed))
        views = {"parameter": lambda x: x, "structured coordinate": law.structured}
        facts = [
            Fact(
                f"the {level:.0%} quantile of {name} {k + 1}",
                lambda x, view=view, k=k, edge=edge: view(x)[:, k] < edge,
                level,
            )
            for name, view in views.items()
            for level, edges in zip(LEVELS, np.quantile(view(exact), LEVELS, axis=0), strict=True)
            for k, edge in enumerate(edges)
        ]
        for index in range(len(law.components)):

            def holds(x: np.ndarray, index: int = index) -> np.ndarray:
                return shares(law, law.structured(x)).argmax(0) == index

            facts.append(Fact(f"the weight of component {index + 1}", holds, holds(exact).mean()))
        return facts

    def judge(self, draws: np.ndarray, ess: float) -> dict:
        """The draws' worst error. A trusting verdict promises an ESS of half their number."""
        facts, ess = self.facts(), min(np.fmax(ess, len(draws) / 2), len(draws))
        errors = [fact.error(draws, 1 / (1 / ess + 1 / EXACT_DRAWS)) for fact in facts]
        worst, limit = facts[int(np.argmax(errors))], stats.norm.isf(FALSE_ALARM / len(facts) / 2)
        found = f"{worst.name}: {worst.holds(draws).mean():.3g} for {worst.probability:.3g}"
        return {"right": bool(max(errors) < limit), "errors": max(errors), "worst": found}


def generate(seed: int) -> Case:
    """The kinds take turns. A posterior with a component that could not be found is drawn again."""
    make, rng = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    for left_out in count():
        law = make(rng)
        if (share := faintest(law, rng)) >= FINDABLE_SHARE:
            return Case(seed, make.__name__, law, share, left_out)
    raise AssertionError
