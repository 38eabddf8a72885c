"""Generated quantities at draws that exist already, from another program or other data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.capacity import room_for
from otstan.checks.diagnosis import listed
from otstan.errors import ArgumentError, OtstanError, ProgramError, warn
from otstan.job import one_thread
from otstan.mcmc.convergence import effective_size
from otstan.options import check_size
from otstan.posterior import Drawn, marked, stream
from otstan.sampling.sample import doubtful_outputs
from otstan.stan import Program, StanDensity, open_model, program_of, read_data
from otstan.targets.density import Density
from otstan.targets.layout import Layout, variable_of

# Keeps these random numbers apart from those of `sample` at the same seed.
STREAM = 2**31
# A transform and its inverse give a value back to about this share of its size.
ROUNDING = 1e-9
# An autocorrelation cannot be read off shorter chains.
SHORTEST_CHAIN = 8


def generate(drawn: Drawn, program: Any, data: Any, seed: int | None) -> Drawn:
    """The same parameter draws, in the same order, with all that the program computes from them."""
    seed = stream(seed, STREAM)
    density = drawn.density if program is None and data is None else _opened(drawn, program, data)
    layout, sample = density.layout, drawn.sample
    if layout.parameter_count == len(layout.headers) and not layout.empty:
        raise ProgramError(
            "The program has no generated quantities to run. Pass one that has, with the same "
            "parameters."
        )
    check_size(len(drawn), len(layout.headers), density.dim)
    with one_thread(), torch.no_grad(), room_for(len(drawn), len(layout.headers)):
        sources = _sources(drawn.layout, layout)
        points = _points(drawn, density, sources)
        lp = torch.from_numpy(drawn.lp).to(points.device)
        if sample.diagnosis.verdict == "unreliable":
            values = doubtful_outputs(density, points, seed, lp)
        else:
            values = density.outputs(points, seed)
        values[:, : len(sources)] = sample.values[:, sources]
        effective = _effective(drawn, values)
        effective[: len(sources)] = sample.effective[sources]
        unstable = [
            name for name in sample.diagnosis.unstable if name in layout.columns[: len(sources)]
        ]
        diagnosis = replace(sample.diagnosis, unstable=[])
        sample = replace(sample, points=points, values=values, log_density=lp)
        sample = marked(
            replace(sample, effective=effective, diagnosis=diagnosis), density, unstable
        )
    return Drawn(density, sample, 0, chains=drawn.chains)


def _opened(drawn: Drawn, source: Any, data: Any) -> Density:
    own: Any = drawn.density.source
    if source is None and getattr(own, "program", None) is None:
        raise ArgumentError(
            "New data need the program's text, which this fit does not hold. Pass the path of a "
            "Stan program too."
        )
    program = own.program if source is None else program_of(source)
    stan = open_model(
        program,
        _completed(program, read_data(data), getattr(own, "data", {})),
        threads=getattr(own, "threads", None),
        # Transformed data that are random come out as they did in the fit.
        seed=getattr(own, "seed", 0),
    )
    description: Any = getattr(drawn.density, "description", dict)()
    if not description:
        return stan
    from otstan.discrete import restore

    return restore(stan, description)


def _completed(program: Program, given: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """New data, with the fit's own for whatever they leave out."""
    declared = [declaration.name for declaration in program.declarations("data")]
    kept = [name for name in declared if name in earlier and name not in given]
    unused = [str(name) for name in given if name not in declared and name not in earlier]
    if kept and unused:
        warn(
            f"The program does not use {listed(unused)} of the new data, and takes "
            f"{listed(kept)} from the fit's. Check the spelling."
        )
    return {name: earlier[name] for name in kept} | given


def _sources(old: Layout, new: Layout) -> list[int]:
    """For each parameter column of the new program, the column of the draws that holds it."""
    place = {column: index for index, column in enumerate(old.columns)}
    wanted = new.columns[: new.parameter_count]
    for name in new.parameters:
        if name not in old.variables:
            raise ArgumentError(
                f"The program has the parameter '{name}', which the draws lack. They have: "
                f"{', '.join(old.variables) or 'nothing'}."
            )
        before, now = (tuple(layout.variables[name].dimensions) for layout in (old, new))
        if before != now or any(c not in place for c in wanted if variable_of(c) == name):
            raise ArgumentError(
                f"The parameter '{name}' has the shape {before} in the draws, but {now} with this "
                "program and data. Keep the sizes of the parameters, and draw any new ones in "
                "the generated quantities."
            )
    return [place[column] for column in wanted]


def _points(drawn: Drawn, density: Density, sources: list[int]) -> Tensor:
    """The draws on the new program's unconstrained scale, which its bounds and data may change."""
    points, wanted = drawn.sample.points, drawn.sample.values[:, sources]
    if density is drawn.density:
        return points
    if density.dim == points.shape[1]:
        found = density.outputs(points, 0, generated=False)[:, : len(sources)]
        if np.allclose(found, wanted, rtol=ROUNDING, atol=0, equal_nan=True):
            return points
    if not isinstance(density, StanDensity):
        raise ArgumentError(
            "With discrete parameters, the program must declare the fit's parameters in the same "
            "order, and with the same bounds."
        )
    if not sources:
        return points[:, :0]
    layout = density.layout
    try:
        values = {
            name: drawn.layout.extract(drawn.sample.values, name) for name in layout.parameters
        }
        return density.unconstrain(values).to(points.device)
    except OtstanError as error:
        raise ArgumentError(f"The draws do not meet this program's constraints. {error}") from None


def _effective(drawn: Drawn, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A new column is given the parameters' smallest ESS, or its chains' own if that is less."""
    sample = drawn.sample
    effective = np.full(values.shape[1], min(sample.diagnosis.ess, len(drawn)), dtype=float)
    if sample.diagnosis.method == "mcmc" and len(drawn) >= SHORTEST_CHAIN * sample.chains:
        chains = torch.from_numpy(values).view(sample.chains, -1, values.shape[1])
        return np.minimum(effective, effective_size(chains).numpy())
    return effective
