"""Which order answers a question about a fit, and the credible regions that it gives."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from otstan.errors import ArgumentError, warn
from otstan.job import one_thread
from otstan.quantiles.calibration import (
    cached,
    continuous_map,
    derived_seed,
    exact_draws,
    is_exact,
)
from otstan.quantiles.levels import Array, Levels
from otstan.quantiles.marginal import fit_marginal
from otstan.quantiles.names import check_finite, chosen_columns, given_columns
from otstan.quantiles.ordering import VOID_DRAWS, Joint, Ordering, void_below

if TYPE_CHECKING:
    from otstan.result import Fit


@contextmanager
def computing() -> Iterator[None]:
    with one_thread(), torch.no_grad():
        yield


def joint(fit: Fit) -> Ordering:
    return cached(fit, "joint", lambda: _joint(fit))


def _joint(fit: Fit) -> Ordering:
    transport, density = continuous_map(fit), fit._density
    columns = list(range(density.layout.parameter_count))
    result = Joint(density, columns, transport, Levels.chi(transport.dim), 0.0)
    if is_exact(fit) or fit.diagnose().verdict == "unreliable":
        generator = torch.Generator().manual_seed(derived_seed(fit, 1))
        points = transport.forward(transport.reference(VOID_DRAWS, generator))
    else:
        points = exact_draws(fit).points
        result = replace(result, levels=Levels.calibrated(transport.dim, result.radii(points)))
    heights = result.log_density(points[:: max(1, len(points) // VOID_DRAWS)])
    return replace(result, void=void_below(heights.nan_to_num(neginf=-1e300)))


def ordering(fit: Fit, columns: list[int]) -> Ordering:
    """The fit's own order if the columns hold every parameter, and otherwise their marginal's."""
    continuous_map(fit)
    if set(columns) >= set(range(fit._density.layout.parameter_count)):
        return joint(fit)
    return _marginal(fit, sorted(columns), by_type=True)


def _marginal(fit: Fit, columns: list[int], *, by_type: bool) -> Ordering:
    def build() -> Ordering:
        values, modes = exact_draws(fit).values, len(fit._sampler.metric.parts)
        seed = derived_seed(fit, 2)
        return fit_marginal(fit._density, columns, values, modes, seed, by_type=by_type)

    return cached(fit, (*columns, by_type), build)


def pair(fit: Fit, names: Any) -> tuple[Ordering, list[int]]:
    """The order of two columns, and their positions among its own."""
    dim, layout = continuous_map(fit).dim, fit._density.layout
    if names is None and layout.parameter_count != 2:
        raise ArgumentError("Name the two columns to draw, as in vars=['beta[1]', 'sigma'].")
    columns = [0, 1] if names is None else chosen_columns(layout, names)
    if len(columns) != 2:
        raise ArgumentError(f"vars must select two different columns, but selects {len(columns)}.")
    own = dim == layout.parameter_count == 2 and max(columns) == 1
    order = joint(fit) if own else _marginal(fit, sorted(columns), by_type=False)
    return order, [order.columns.index(column) for column in columns]


def located(fit: Fit, values: Any) -> tuple[Ordering, Array, Array]:
    """The order for values given by name, with their reference points and radii."""
    continuous_map(fit)
    layout = fit._density.layout
    columns, rows = given_columns(layout, values)
    order = ordering(fit, columns)
    if columns[-1] >= layout.generated_start and columns[-1] not in order.columns:
        warn("Every parameter was given, so the generated quantities beside them were ignored.")
    return order, *order.locate(_rows(order, columns, rows))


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
