"""A Stan program with its data, as a `Density`."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import bridgestan
import numpy as np
import torch
from torch import Tensor

from otstan.errors import ArgumentError, OtstanError, ProgramError
from otstan.stan import (
    compiler,
    cost,
    coverage,
    embedded,
    engines,
    faults,
    foreign,
    offsets,
    omission,
    parameters,
    samplers,
)
from otstan.stan.bulk import BulkWriter
from otstan.stan.collapse import Collapsed, collapsed
from otstan.stan.data import check_data
from otstan.stan.draws import read_points
from otstan.stan.engines import Instance, Recipe
from otstan.stan.plain import Plain
from otstan.stan.program import PathLike, Program
from otstan.stan.rows import Array
from otstan.stan.threads import available_cores
from otstan.targets.density import IN_HASTE, Chains, Density
from otstan.targets.layout import Layout, variable_of

# Two sums of the same terms differ by rounding: about 1e-16 of their size for each term.
CONSTANT_RELATIVE_TOLERANCE = 1e-10
CONSTANT_ABSOLUTE_TOLERANCE = 1e-6
# Below so many microseconds a point, collapsing a model would take longer than it saves.
LEAST_COLLAPSED_COST = 2.0


def open_model(
    model: Any,
    data: Any = None,
    *,
    engine: str = "auto",
    include_paths: PathLike | Iterable[PathLike] | None = None,
    threads: int | None = None,
    seed: int = 0,
    columns: Layout | None = None,
) -> StanDensity:
    """Load a path, a `Program`, a `bridgestan.StanModel` or a `cmdstanpy.CmdStanModel`.

    `seed` feeds the random numbers of the transformed data block. With the `columns` of an
    earlier fit, generated quantities that it lacked are left out.
    """
    if engine not in engines.ENGINES:
        raise ArgumentError(f"engine must be one of {', '.join(engines.ENGINES)}, not {engine!r}.")
    threads = available_cores() if threads is None else threads
    if not isinstance(threads, Integral) or isinstance(threads, bool) or threads < 1:
        raise ArgumentError(f"threads must be a positive integer, not {threads!r}.")
    if isinstance(model, bridgestan.StanModel):
        foreign.check_arguments(model, data, engine)
        return StanDensity(foreign.adopt(model, int(threads)), int(threads))
    program = program_of(model, include_paths)
    compiler.check_syntax(program)
    checked = check_data(program, data)
    # CmdStan takes seeds of 32 bits at most.
    recipe = Recipe(program, checked, engine, int(seed) % 2**32, int(threads))
    if columns is not None:
        written = set(map(variable_of, columns.columns)) | set(dict(columns.empty))
        declared = {d.name for d in program.declarations(engines.GENERATED)}
        recipe = replace(
            recipe, generated=None if declared <= written else frozenset(declared & written)
        )
    return StanDensity(engines.choose(recipe), int(threads))


def program_of(model: Any, include_paths: PathLike | Iterable[PathLike] | None = None) -> Program:
    """The program at a path, or that of an `otstan.Model` or a `cmdstanpy.CmdStanModel`."""
    if isinstance(held := getattr(model, "program", model), Program):
        return held
    if isinstance(model, str) and re.search(r"\{[^}]*;", model) and not os.path.exists(model):
        raise ProgramError("The model looks like Stan code. Save it in a file and pass the path.")
    if isinstance(model, str | os.PathLike):
        return Program.read(model, include_paths)
    cmdstanpy = sys.modules.get("cmdstanpy")
    if cmdstanpy and isinstance(model, cmdstanpy.CmdStanModel):
        return foreign.program_of(model, include_paths)
    raise ArgumentError(
        "The model must be the path of a Stan program, a bridgestan.StanModel, a "
        f"cmdstanpy.CmdStanModel or an otstan.Target, but a {type(model).__name__} came."
    )


class StanDensity(Density):
    """Made by `open_model`. The density includes the Jacobian of Stan's transforms."""

    def __init__(self, instance: Instance, threads: int, *, constants: bool = False) -> None:
        self._instance = instance
        recipe, model = instance.recipe, instance.batch.model
        self.dim, self.layout, self.threads = instance.batch.dim, instance.layout, threads
        self.program: Program | None = recipe.program if recipe else None
        self.data: dict[str, Any] = dict(recipe.data.values) if recipe else {}
        self.engine: str = recipe.engine if recipe else foreign.engine_of(model)
        self.seed: int = recipe.seed if recipe else model.seed
        self.generated_failure = ""
        """Stan's message for the first draw whose outputs it could not compute."""
        self.plain = True
        """Whether pools may take plain values. It sways the draws, so copies inherit it."""
        self._constants = recipe.constants if recipe else constants
        # stanli has only propto=True, and gets its constants from a rewritten program.
        self._propto = self.engine == "embedded" or not self._constants
        self._full: StanDensity | None = None
        self._bulk = {kept: BulkWriter(instance, generated=kept) for kept in (False, True)}
        self._shifted = offsets.shifted(instance)

    @cached_property
    def _usual_cost(self) -> float:
        return cost.microseconds(self.program.parsed, self.data) if self.program else Density.cost

    @cached_property
    def _collapsed(self) -> Collapsed | None:
        built = self._instance.without_generated.built
        return collapsed(built) if built and self._usual_cost > LEAST_COLLAPSED_COST else None

    @cached_property
    def _plain(self) -> Plain:
        return Plain(self._instance, self._propto)

    @property
    def cost(self) -> float:  # type: ignore[override]
        share = self._collapsed.share if self._collapsed and self._collapsed.trusted else 1.0
        return cost.ENTRY + share * (self._usual_cost - cost.ENTRY)

    @property
    def data_json(self) -> str:
        """The checked data as Stan JSON."""
        return self._recipe("Writing the data").data.json()

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        return self._overlapped(points, gradient, None)

    def _overlapped(
        self, points: Tensor, gradient: bool, meanwhile: Callable[[], None] | None
    ) -> tuple[Tensor, Tensor | None]:
        self._check_shape(points)
        batch = self._instance.hasty if IN_HASTE.get() else self._instance.without_generated
        values, slopes = batch.evaluate(points, gradient, self._propto, meanwhile, self._collapsed)
        if self._shifted:
            values = values.masked_fill(self.blurred(points), torch.nan)
        return values, slopes

    def _pooled(self, points: Tensor, meanwhile: Callable[[], None] | None) -> Tensor:
        if not (self.plain and self._plain.trusted):
            return super()._pooled(points, meanwhile)
        host = self._host(points)
        if meanwhile:
            meanwhile()
        if (values := self._plain.values(host, hasty=IN_HASTE.get())) is None:
            self.plain = False
            return super()._pooled(points, None)
        return points.new_tensor(values).masked_fill(self.blurred(points), torch.nan)

    def blurred(self, points: Tensor) -> Tensor:
        host, rows = self._host(points), np.zeros(len(points), dtype=bool)
        for parameter in self._shifted:
            rows |= parameter.blurred(host)
        return torch.from_numpy(rows).to(points.device)

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> Array:
        """Without `generated`, only the first `layout.generated_start` columns."""
        host, layout, instance = self._host(points), self.layout, self._instance
        generated = generated and layout.generated_start < len(layout.headers)
        spare = None if generated else self._collapsed
        if (bulk := self._bulk[generated].constrain(host, spare)) is not None:
            return bulk
        if generated:
            out, failures = instance.batch.constrain(host, transformed=True, seed=seed)
            if failures:
                rows = sorted(failures)
                out[rows, : layout.generated_start] = self.outputs(points[rows], seed, False)
        else:
            out, failures = instance.without_generated.constrain(host, transformed=True)
            if failures:
                rows = sorted(failures)
                kept = instance.parameters_only().constrain(host[rows], transformed=False)[0]
                out[rows, : layout.parameter_count] = kept
        if failures:
            self.generated_failure = self._located(failures[min(failures)])
        return out

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return torch.from_numpy(parameters.unconstrain(self._instance, values))

    def initial_point(self, values: Mapping[str, Any], seed: int) -> Tensor:
        return torch.from_numpy(parameters.initial_point(self._instance, values, seed))

    def unconstrained_slice(self, name: str) -> slice:
        """The unconstrained coordinates of a parameter. An array's last index runs fastest."""
        slices = parameters.unconstrained_slices(self._instance)
        if name in slices:
            return slices[name]
        if name in self.layout.parameters or name in dict(self.layout.empty):
            return slice(0, 0)
        known = ", ".join(self.layout.parameters) or "none"
        raise ArgumentError(f"'{name}' is not a parameter. The parameters are: {known}.")

    def coordinates(self) -> list[tuple[str, tuple[int, ...]]]:
        return parameters.coordinates(self._instance)

    def last_failure(self, point: Tensor) -> str:
        self.evaluations += 1
        try:
            model = self._instance.batch.model
            model.log_density_gradient(self._host(point[None])[0], propto=self._propto)
        except RuntimeError as error:
            message = self._located(str(error))
        else:
            message = ""
        index = faults.bad_index(self.program, self.data, message) if self.program else ""
        return message + index + faults.not_finite(self.data, message)

    def caveats(self) -> list[str]:
        recipe = self._instance.recipe
        return (
            coverage.caveats(recipe.text if recipe else None) if self.engine == "embedded" else []
        )

    def with_data(self, overrides: Mapping[str, Any]) -> StanDensity:
        """The same program with some data changed, and its own count of evaluations."""
        recipe = self._recipe("Changing the data")
        data = recipe.data.changed(recipe.program, overrides)
        return StanDensity(engines.build(replace(recipe, data=data)), self.threads)

    def without_term(self, name: str, index: Sequence[int]) -> StanDensity:
        """This density less one element of a variable, with its own count of evaluations."""
        recipe = omission.without_term(self._recipe("Leaving a term out"), name, index)
        compiler.check_syntax(recipe.program)
        return StanDensity(engines.build(recipe), self.threads)

    def with_constants(self) -> StanDensity:
        """The same posterior with the terms that `~` drops, and its own count of evaluations."""
        instance = self._instance
        if self.engine == "compiled" or self._constants:
            recipe = instance.recipe and replace(instance.recipe, constants=True)
            return StanDensity(replace(instance, recipe=recipe), self.threads, constants=True)
        recipe = self._recipe("Restoring the constants that `~` drops")
        full = replace(recipe, constants=True)
        try:
            same = full.text == recipe.text
            instance = replace(instance, recipe=full) if same else engines.build(full)
        except OtstanError as error:
            raise ProgramError(f"The dropped constants cannot be restored. {error}") from None
        return StanDensity(instance, self.threads)

    def log_constant(self, points: Tensor) -> float | None:
        try:
            full = self._full = self._full or self.with_constants()
        except ProgramError:
            return None
        if full._instance.batch is self._instance.batch and full._propto == self._propto:
            return 0.0
        if self.evaluations + 2 * len(points) > self.limit:
            return None
        self.evaluations += 2 * len(points)
        ours, whole = (d._evaluate(points.detach(), False)[0] for d in (self, full))
        gaps = (whole - ours)[ours.isfinite()]
        if len(gaps) == 0 or not gaps.isfinite().all():
            return None
        size = float(ours[ours.isfinite()].abs().max() + gaps.abs().max())
        tolerance = CONSTANT_ABSOLUTE_TOLERANCE + CONSTANT_RELATIVE_TOLERANCE * size
        return float(gaps.median()) if gaps.max() - gaps.min() <= tolerance else None

    def nuts(
        self,
        seed: int,
        options: Mapping[str, Any],
        *,
        starts: Tensor | None = None,
        covariance: Tensor | None = None,
        prefer_cmdstan: bool = False,
    ) -> Chains | None:
        """Under a finite `limit` the tree depth is capped, so that the run cannot pass it."""
        if self.program is None or self.dim == 0:
            return None
        request = samplers.plan_nuts(
            self.dim,
            seed,
            options,
            threads=self.threads,
            starts=None if starts is None else self._host(starts),
            covariance=None if covariance is None else covariance.numpy(force=True),
            budget=self.limit - self.evaluations,
        )
        chains = samplers.nuts(self._instance, request, prefer_cmdstan)
        self.evaluations += chains.evaluations if chains else 0
        return chains

    def pathfinder(self, seed: int, draws: int) -> Chains:
        """One chain of Pathfinder draws, from CmdStan if it is installed."""
        self._recipe("Pathfinder")
        chains = samplers.pathfinder(self._instance, seed, draws)
        self.evaluations += chains.evaluations
        return chains

    def read_draws(self, source: Any) -> Tensor:
        """(n, dim) points from a finished cmdstanpy fit, or from Stan CSV files."""
        return torch.from_numpy(read_points(self._instance, source))

    def _recipe(self, purpose: str) -> Recipe:
        if self._instance.recipe is None:
            raise ProgramError(
                f"{purpose} needs the program's text, which a bridgestan.StanModel does not hold. "
                "Pass the path of the Stan file instead."
            )
        return self._instance.recipe

    def _located(self, message: str) -> str:
        message = faults.reason(message)
        return self.program.locate(message) if self.program else message

    def _check_shape(self, points: Tensor) -> None:
        # Stan reads raw memory, and checks no length.
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise ArgumentError(f"Points need shape (n, {self.dim}), not {tuple(points.shape)}.")

    def _host(self, points: Tensor) -> Array:
        self._check_shape(points)
        return np.ascontiguousarray(points.numpy(force=True), dtype=np.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        model = self._instance.batch.model
        source = self._instance.recipe or (model.lib_path, model.data, model.seed)
        kept = "evaluations", "limit", "generated_failure", "plain"
        state = {key: getattr(self, key) for key in kept}
        return _rebuild, (source, self.threads, self._constants), state


def _rebuild(source: Recipe | tuple[str, str, int], threads: int, constants: bool) -> StanDensity:
    if isinstance(source, Recipe):
        return StanDensity(engines.build(source), threads)
    instance = foreign.adopt(embedded.open_library(*source), threads)
    return StanDensity(instance, threads, constants=constants)
