"""The center-outward methods of `Fit`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from otstan.errors import ArgumentError
from otstan.options import one_of, whole_number
from otstan.quantiles import boxes, calibration, queries
from otstan.quantiles.levels import Array, checked_level
from otstan.quantiles.names import chosen_columns

if TYPE_CHECKING:
    import pandas as pd

    from otstan.quantiles.geodesic import Transport
    from otstan.result import Fit

Names = str | Sequence[str] | None
MOST_CURVE_POINTS, MOST_CURVES = 1_000_000, 360


class CenterOutward:
    """Ranks, regions, intervals, p-values and their plots. See docs/center-outward.md."""

    @property
    def _fit(self) -> Fit:
        return cast("Fit", self)

    def rank(self, values: Mapping[str, Any]) -> Array:
        """The level, in (0, 1), of the contour through each point: 0 at the centre.

        `values` maps variables or elements to values, with or without a first axis of points.
        If some parameters are left out, the rank is in the marginal of what is given.
        """
        order, _, radii = self._located(values)
        return order.levels.rank(radii)

    def sign(self, values: Mapping[str, Any]) -> Array:
        """Each point's direction from the centre, as an (n, dim) unit vector of the reference."""
        _, x, radii = self._located(values)
        return x / np.where(radii > 0, radii, 1)[:, None]

    def p_value(self, values: Mapping[str, Any], *, log: bool = False) -> Any:
        """The posterior mass that is more extreme than a point: 1 − rank, as a float.

        Several points give an array. `log=True` gives the logarithm, which never underflows.
        """
        order, _, radii = self._located(values)
        queries.warn_if_extrapolated(order, radii)
        tails = order.levels.log_tail(radii)
        tails = tails if log else np.exp(tails)
        return float(tails[0]) if len(tails) == 1 else tails

    def credible_region(self, level: float = 0.95, *, vars: Names = None) -> queries.Region:
        """The central region that holds `level` of the parameters' mass, or of that of `vars`."""
        fit, level = self._fit, checked_level(level)
        layout = fit._density.layout
        with queries.computing():
            if vars is None:
                order = queries.joint(fit)
            else:
                order = queries.ordering(fit, chosen_columns(layout, vars))
        calibration.check_precision(fit, level)
        return queries.Region(level, tuple(layout.columns[c] for c in order.columns), order)

    def central_draws(self, count: int = 10) -> pd.DataFrame:
        """The fit's most central draws, most central first, with their `rank__`."""
        return self._ranked_draws(count, extreme=False)

    def extreme_draws(self, count: int = 10) -> pd.DataFrame:
        """The fit's most extreme draws, most extreme first, with their `rank__`."""
        return self._ranked_draws(count, extreme=True)

    def quantile_contour(self, level: float, vars: Names = None, *, points: int = 400) -> Array:
        """(points, 2): the closed curve around `level` of the mass of two columns."""
        level, points = checked_level(level), whole_number("points", points, 4, MOST_CURVE_POINTS)
        with queries.computing():
            order, axes = queries.pair(self._fit, vars)
            curve = order.decode(order.contour(level, points))[:, axes]
        calibration.check_precision(self._fit, level)
        return curve

    def sign_curves(
        self, vars: Names = None, *, curves: int = 4, level: float = 0.99, points: int = 100
    ) -> Array:
        """(curves, points, 2): curves from the centre that cut two columns into equal masses."""
        level, points = checked_level(level), whole_number("points", points, 2, MOST_CURVE_POINTS)
        curves = whole_number("curves", curves, 1, MOST_CURVES)
        with queries.computing():
            order, axes = queries.pair(self._fit, vars)
            rays = (order.ray(2 * math.pi * k / curves, level, points) for k in range(curves))
            result = np.stack([order.decode(ray)[:, axes] for ray in rays])
        calibration.check_precision(self._fit, level)
        return result

    def simultaneous_intervals(
        self, level: float = 0.95, vars: Names = None, *, method: str = "calibrated"
    ) -> pd.DataFrame:
        """Intervals, `lower` and `upper` by name, that all hold at once with probability `level`.

        "calibrated" gives equal tails in every chosen column, set for that joint coverage.
        "region" gives the paper's wider box, around the credible region of all the parameters.
        """
        import pandas as pd

        fit, level = self._fit, checked_level(level)
        one_of("method", method, ("calibrated", "region"))
        density, layout = fit._density, fit._density.layout
        columns = chosen_columns(layout, vars)
        if method == "calibrated":
            box = boxes.calibrated_box(calibration.exact_draws(fit).values[:, columns], level)
        else:
            transport = calibration.continuous_map(fit)
            if vars is not None and max(columns) >= layout.generated_start:
                raise ArgumentError(
                    f"'{layout.columns[max(columns)]}' is a generated quantity, which may be "
                    "random and has no range over the region. Use method='calibrated'."
                )
            columns = [column for column in columns if column < layout.generated_start]
            with queries.computing():
                radius = queries.joint(fit).levels.radius(level)
                seed = calibration.derived_seed(fit, 3)
                box = boxes.region_box(density, transport, radius, columns, seed)
        calibration.check_precision(fit, level)
        index = pd.Index([layout.columns[column] for column in columns], name="name")
        return pd.DataFrame({"lower": box[0], "upper": box[1]}, index=index)

    def transport_from(
        self, prior: Any, *, data: Any = None, include_paths: Any = None
    ) -> Transport:
        """The optimal transport from the prior to this posterior: `.w2` and `.geodesic(t)`.

        `prior` is a proper Stan program with the same parameters, a `Target`, or a fit of one.
        It gets this fit's data unless `data` is given. Distances are Euclidean, on Stan's
        unconstrained scale.
        """
        from otstan.quantiles.geodesic import transport_from

        return transport_from(self._fit, prior, data, include_paths)

    def plot(
        self,
        kind: str = "overview",
        *,
        vars: Names = None,
        levels: float | Sequence[float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw "overview", "contours", "pairs", "intervals", "training" or "weights".

        Returns the matplotlib axes: one, or an array for "overview" and "pairs".
        """
        from otstan.plots import plot

        return plot(self._fit, kind, vars, levels, ax)

    def _located(self, values: Any) -> tuple[queries.Ordering, Array, Array]:
        with queries.computing():
            result = queries.located(self._fit, values)
        calibration.check_precision(self._fit)
        return result

    def _ranked_draws(self, count: int, *, extreme: bool) -> pd.DataFrame:
        fit, count = self._fit, whole_number("count", count)
        with queries.computing():
            order = queries.joint(fit)
            radii = calibration.cached(fit, "radii", lambda: order.radii(fit._sample.points))
        calibration.check_precision(fit)
        rows: NDArray[np.intp] = np.argsort(-radii if extreme else radii)[:count]
        table = fit.draws_pd().iloc[rows].copy()
        table.insert(0, "rank__", order.levels.rank(radii[rows]))
        return table
