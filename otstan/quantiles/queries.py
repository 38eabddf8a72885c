"""Ranks, regions, intervals and p-values, and which order answers each question."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.checks.diagnosis import listed
from otstan.errors import ArgumentError, warn
from otstan.io.tables import draws_pd
from otstan.job import one_thread
from otstan.options import one_of, whole_number
from otstan.posterior import Posterior
from otstan.quantiles.boxes import calibrated_box, region_box
from otstan.quantiles.calibration import (
    cached,
    check_precision,
    continuous_map,
    derived_seed,
    exact_draws,
    is_exact,
)
from otstan.quantiles.levels import Array, Levels, checked_level
from otstan.quantiles.marginal import fit_marginal
from otstan.quantiles.names import check_finite, chosen_columns, given_columns
from otstan.quantiles.ordering import VOID_DRAWS, Joint, Ordering, void_below
from otstan.sampling.sample import Sample
from otstan.targets.layout import Layout, variable_of

if TYPE_CHECKING:
    import pandas as pd

Names = str | Sequence[str] | None
Source = Callable[[Posterior], Sample]
"""Gives the draws against which an order's levels are set."""
MOST_CURVE_POINTS, MOST_CURVES = 1_000_000, 360


def rank(posterior: Posterior, values: Mapping[str, Any]) -> Array:
    """The level, in (0, 1), of the contour through each point: 0 at the centre.

    `values` maps variables or elements to values, with or without a first axis of points.
    If some parameters are left out, the rank is in the marginal of what is given.
    """
    order, _, radii = located(posterior, values)
    return order.levels.rank(radii)


def sign(posterior: Posterior, values: Mapping[str, Any]) -> Array:
    """Each point's direction from the centre, as an (n, dim) unit vector of the reference."""
    _, x, radii = located(posterior, values)
    return x / np.where(radii > 0, radii, 1)[:, None]


def p_value(posterior: Posterior, values: Mapping[str, Any], *, log: bool = False) -> Any:
    """The posterior mass that is more extreme than a point: 1 − rank, as a float.

    Several points give an array. `log=True` gives the logarithm, which never underflows.
    """
    order, _, radii = located(posterior, values)
    warn_if_extrapolated(order, radii)
    tails = order.levels.log_tail(radii)
    tails = tails if log else np.exp(tails)
    return float(tails[0]) if len(tails) == 1 else tails


def credible_region(posterior: Posterior, level: float = 0.95, *, vars: Names = None) -> Region:
    """The central region that holds `level` of the parameters' mass, or of that of `vars`."""
    level, layout = checked_level(level), posterior.layout
    with computing():
        order = (
            joint(posterior) if vars is None else ordering(posterior, chosen_columns(layout, vars))
        )
    check_precision(posterior, level)
    return Region(level, tuple(layout.columns[c] for c in order.columns), order)


def central_draws(posterior: Posterior, count: int = 10) -> pd.DataFrame:
    """The fit's most central draws, most central first, with their `rank__`."""
    return _ranked_draws(posterior, count, extreme=False)


def extreme_draws(posterior: Posterior, count: int = 10) -> pd.DataFrame:
    """The fit's most extreme draws, most extreme first, with their `rank__`."""
    return _ranked_draws(posterior, count, extreme=True)


def quantile_contour(
    posterior: Posterior, level: float, vars: Names = None, *, points: int = 400
) -> Array:
    """(points, 2): the closed curve around `level` of the mass of two columns."""
    level, points = checked_level(level), whole_number("points", points, 4, MOST_CURVE_POINTS)
    with computing():
        order, axes = pair(posterior, vars)
        curve = order.decode(order.contour(level, points))[:, axes]
    check_precision(posterior, level)
    return curve


def sign_curves(
    posterior: Posterior,
    vars: Names = None,
    *,
    curves: int = 4,
    level: float = 0.99,
    points: int = 100,
) -> Array:
    """(curves, points, 2): curves from the centre that cut two columns into equal masses."""
    level, points = checked_level(level), whole_number("points", points, 2, MOST_CURVE_POINTS)
    curves = whole_number("curves", curves, 1, MOST_CURVES)
    with computing():
        order, axes = pair(posterior, vars)
        rays = (order.ray(2 * math.pi * k / curves, level, points) for k in range(curves))
        result = np.stack([order.decode(ray)[:, axes] for ray in rays])
    check_precision(posterior, level)
    return result


def simultaneous_intervals(
    posterior: Posterior, level: float = 0.95, vars: Names = None, *, method: str = "calibrated"
) -> pd.DataFrame:
    """Intervals, `lower` and `upper` by name, that all hold at once with probability `level`.

    "calibrated" gives equal tails in every chosen column, set for that joint coverage. Each column
    widens the others' intervals, so name with `vars` just those that the claim is about. Without
    it all are covered, and a warning says so if generated quantities are among them.
    "region" gives the paper's wider box, around the credible region of all the parameters.
    """
    import pandas as pd

    level = checked_level(level)
    one_of("method", method, ("calibrated", "region"))
    density, layout = posterior.density, posterior.layout
    columns = chosen_columns(layout, vars)
    if method == "calibrated":
        if vars is None:
            _say_what_is_covered(layout)
        box = calibrated_box(exact_draws(posterior).values[:, columns], level)
    else:
        transport = continuous_map(posterior)
        if vars is not None and max(columns) >= layout.generated_start:
            raise ArgumentError(
                f"'{layout.columns[max(columns)]}' is a generated quantity, which may be "
                "random and has no range over the region. Use method='calibrated'."
            )
        columns = [column for column in columns if column < layout.generated_start]
        with computing():
            radius = joint(posterior).levels.radius(level)
            seed = derived_seed(posterior, 3)
            box = region_box(density, transport, radius, columns, seed)
    check_precision(posterior, level)
    index = pd.Index([layout.columns[column] for column in columns], name="name")
    return pd.DataFrame({"lower": box[0], "upper": box[1]}, index=index)


def _say_what_is_covered(layout: Layout) -> None:
    generated = layout.columns[layout.generated_start :]
    if generated and layout.parameters:
        warn(
            f"These intervals hold jointly over all {len(layout.columns):,} columns, "
            f"{len(generated):,} of them in the generated quantities "
            f"({listed(list(dict.fromkeys(map(variable_of, generated))))}), and each column widens "
            f"the rest. Choose with vars: for the parameters alone, vars={layout.parameters}."
        )


def _ranked_draws(posterior: Posterior, count: int, *, extreme: bool) -> pd.DataFrame:
    count = whole_number("count", count)
    with computing():
        order = joint(posterior)
        radii = cached(posterior, "radii", lambda: order.radii(posterior.sample.points))
    check_precision(posterior)
    rows: NDArray[np.intp] = np.argsort(-radii if extreme else radii)[:count]
    table = draws_pd(posterior).iloc[rows].copy()
    table.insert(0, "rank__", order.levels.rank(radii[rows]))
    return table


@contextmanager
def computing() -> Iterator[None]:
    with one_thread(), torch.no_grad():
        yield


def joint(posterior: Posterior, source: Source = exact_draws) -> Ordering:
    return cached(posterior, ("joint", source), lambda: _joint(posterior, source))


def _joint(posterior: Posterior, source: Source) -> Ordering:
    transport, density = continuous_map(posterior), posterior.density
    columns = list(range(density.layout.parameter_count))
    result = Joint(density, columns, transport, Levels.chi(transport.dim), 0.0)
    if is_exact(posterior) or posterior.diagnosis.verdict == "unreliable":
        generator = torch.Generator().manual_seed(derived_seed(posterior, 1))
        points = transport.forward(transport.reference(VOID_DRAWS, generator))
    else:
        points = source(posterior).points
        result = replace(result, levels=Levels.calibrated(transport.dim, result.radii(points)))
    heights = result.log_density(points[:: max(1, len(points) // VOID_DRAWS)])
    return replace(result, void=void_below(heights.nan_to_num(neginf=-1e300)))


def ordering(posterior: Posterior, columns: list[int]) -> Ordering:
    """The fit's own order if the columns hold every parameter, and otherwise their marginal's."""
    continuous_map(posterior)
    if set(columns) >= set(range(posterior.layout.parameter_count)):
        return joint(posterior)
    return _marginal(posterior, sorted(columns), exact_draws, by_type=True)


def _marginal(
    posterior: Posterior, columns: list[int], source: Source, *, by_type: bool
) -> Ordering:
    def build() -> Ordering:
        values, modes = source(posterior).values, len(posterior.sampler.metric.parts)
        seed = derived_seed(posterior, 2)
        return fit_marginal(posterior.density, columns, values, modes, seed, by_type=by_type)

    return cached(posterior, (*columns, source, by_type), build)


def pair(
    posterior: Posterior, names: Any, source: Source = exact_draws
) -> tuple[Ordering, list[int]]:
    """The order of two columns, and their positions among its own."""
    dim, layout = continuous_map(posterior).dim, posterior.layout
    if names is None and layout.parameter_count != 2:
        raise ArgumentError("Name the two columns to draw, as in vars=['beta[1]', 'sigma'].")
    columns = [0, 1] if names is None else chosen_columns(layout, names)
    if len(columns) != 2:
        raise ArgumentError(f"vars must select two different columns, but selects {len(columns)}.")
    own = dim == layout.parameter_count == 2 and max(columns) == 1
    if own:
        order = joint(posterior, source)
    else:
        order = _marginal(posterior, sorted(columns), source, by_type=False)
    return order, [order.columns.index(column) for column in columns]


def located(posterior: Posterior, values: Any) -> tuple[Ordering, Array, Array]:
    """The order for values given by name, with their reference points and radii."""
    continuous_map(posterior)
    layout = posterior.layout
    columns, rows = given_columns(layout, values)
    with computing():
        order = ordering(posterior, columns)
        x, radii = order.locate(_rows(order, columns, rows))
    if columns[-1] >= layout.generated_start and columns[-1] not in order.columns:
        warn("Every parameter was given, so the generated quantities beside them were ignored.")
    check_precision(posterior)
    return order, x, radii


@dataclass(frozen=True)
class Region:
    """A center-outward credible region. `values in region` tests one point."""

    level: float
    columns: tuple[str, ...]
    _order: Ordering = field(repr=False)

    def contains(self, values: Any) -> NDArray[np.bool_]:
        """Whether each point is inside. Variables that the region is not about are ignored."""
        order = self._order
        with computing():
            radii = order.locate(_rows(order, *given_columns(order.density.layout, values)))[1]
        return radii <= order.levels.radius(self.level)

    def __contains__(self, values: Any) -> bool:
        inside = self.contains(values)
        if len(inside) != 1:
            raise ArgumentError(f"`in` tests one point, but {len(inside):,} came. Use contains().")
        return bool(inside[0])


def _rows(order: Ordering, columns: list[int], rows: Array) -> Array:
    """The order's own columns of the given rows."""
    layout = order.density.layout
    places = {column: place for place, column in enumerate(columns)}
    if missing := [layout.columns[column] for column in order.columns if column not in places]:
        raise ArgumentError(f"The region needs a value for {missing[0]}.")
    rows = rows[:, [places[column] for column in order.columns]]
    check_finite(layout, order.columns, rows)
    return rows


def warn_if_extrapolated(order: Ordering, radii: Array) -> None:
    checked = order.levels.checked_radius
    if count := int((radii > checked).sum()):
        tail = np.exp(order.levels.log_tail(np.array([checked]))[0])
        which = "The p-value is" if len(radii) == 1 else f"{count:,} of the p-values are"
        warn(
            f"{which} an extrapolation: the map was checked to radius {checked:.3g}, and this is "
            f"at radius {radii.max():.3g}. Report it as p < {tail:.1g}; its digits assume that "
            "the tails stay as the map has them."
        )
