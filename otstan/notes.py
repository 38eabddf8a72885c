"""How a fit was made, in words: its search, its structure and its modes."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.checks.diagnosis import LISTED_COLUMNS, listed
from otstan.maps.groups import Grouping
from otstan.maps.mixture import Mixture
from otstan.search.start import Start
from otstan.search.waves import MOST_MODES
from otstan.targets.density import Density
from otstan.targets.layout import variable_of

LISTED_SCANS = 6


def mode_places(density: Density, metric: Mixture) -> NDArray[np.float64]:
    """The parameters at each mode's centre, on the constrained scale."""
    centers = torch.stack([part.center for part in metric.parts])
    return density.outputs(centers, 0, generated=False)[:, : density.layout.parameter_count]


def about_search(density: Density, start: Start, count: int) -> list[str]:
    found = "one mode" if count == 1 else f"{count} modes"
    if start.scattered is not None:
        many = len(start.scattered) > MOST_MODES
        found = f"{'more than ' + str(MOST_MODES) if many else len(start.scattered)} peaks"
    tail = f"; the last {start.fruitless} found nothing new" if count > 1 else ""
    notes = [
        f"A search from {start.starts} starts found {found}{tail}. No search can prove that "
        "none is left."
    ]
    if extent := start.extent:
        notes.append(_about_scans(extent.reaches, extent.axes, density.dim))
    return notes


def about_tempering(size: int, count: int) -> str:
    return (
        f"The posterior is rugged, so two tempered populations of {size:,} points were carried to "
        f"it from a broad distribution. They found {count:,} mode{'s' * (count > 1)}."
    )


def about_modes(density: Density, metric: Mixture) -> list[str]:
    count, layout = len(metric.parts), density.layout
    if count == 1:
        return []
    shown, notes = min(LISTED_COLUMNS, layout.parameter_count), []
    more = ", …" if shown < layout.parameter_count else ""
    for index, values in enumerate(mode_places(density, metric)[:MOST_MODES]):
        place = ", ".join(f"{layout.columns[j]} = {values[j]:.3g}" for j in range(shown))
        weight = float(metric.log_weights[index].exp())
        notes.append(f"Mode {index + 1} has weight {weight:.3g}, at {place}{more}.")
    return notes + ["fit.modes() lists the rest."] * (count > MOST_MODES)


def _roughly(value: float) -> str:
    """Two digits, with an exponent only from a million."""
    return f"{float(f'{value:.2g}'):,g}"


def _about_scans(reaches: dict[str, float], axes: int, dim: int) -> str:
    ranked = sorted(reaches.items(), key=lambda item: item[1])
    parts = [
        f"{name} over its range" if far == float("inf") else f"{name} out to {_roughly(far)} sd"
        for name, far in ranked[:LISTED_SCANS]
    ]
    rest = ", and the rest at least as far" if len(ranked) > LISTED_SCANS else ""
    which = "every parameter" if axes == dim else f"{axes} of the {dim:,} parameters"
    return f"Other modes were sought along {which}: {', '.join(parts)}{rest}."


def about_structure(density: Density, grouping: Grouping, point: Tensor) -> str:
    """Names the variables that change when the globals move, and those when the locals do."""
    moved = [
        point.index_add(0, own, 0.1 + 0 * point[own]) for own in (grouping.shared, grouping.local)
    ]
    count = density.layout.parameter_count
    here, *there = density.outputs(torch.stack([point, *moved]), 0, generated=False)[:, :count]
    columns = np.array(density.layout.columns[:count])
    local = list(dict.fromkeys(map(variable_of, columns[there[1] != here])))
    shared = [
        str(name) if variable_of(name) in local else variable_of(name)
        for name in columns[(there[0] != here) & (there[1] == here)]
    ]
    sizes = grouping.real.sum(1)
    low, high = int(sizes.min()), int(sizes.max())
    each = f"{low}{f' to {high}' * (high > low)} parameter{'s' * (high > 1)} each"
    form = f"fall into {len(sizes):,} independent groups of {each}"
    if grouping.loose or len(sizes) == 1:
        form = f"are treated as one group of {len(grouping.local):,}"
    names = list(dict.fromkeys(shared))
    which = f"globals are {listed(names) or 'some of the parameters'}. Given them"
    if len(names) == 1:
        which = f"global is {names[0]}. Given that"
    return f"The model was fitted as multilevel. The {which}, the values of {listed(local)} {form}."
