"""A program whose parameter `z` holds one one-hot row for each label."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.discrete.declarations import Labels
from otstan.discrete.views import DiscreteDensity, View
from otstan.errors import ArgumentError, ProgramError
from otstan.stan import StanDensity
from otstan.targets.layout import Layout

# One-hot rows are made in blocks of about this many numbers, which bounds the memory.
BLOCK_ELEMENTS = 2**19
ROW_TYPES = ("vector", "row_vector", "real", "matrix")


class LabelDensity(DiscreteDensity):
    """Points are (n, labels + continuous), with labels from 1 to `levels`."""

    def __init__(self, wrapped: StanDensity, spec: Labels) -> None:
        self.wrapped, self.spec = wrapped, spec
        by_column = self._checked_type() == "matrix"
        own, span = wrapped.layout, wrapped.unconstrained_slice(spec.name)
        variable = own.variables[spec.name]
        self.count, self.levels = variable.dimensions
        self.continuous = wrapped.dim - self.count * self.levels
        self.dim = self.count + self.continuous
        self.block = max(1, BLOCK_ELEMENTS // wrapped.dim)
        self._span, self._by_column = span, by_column
        self._columns = first, stop = variable.start_idx, variable.end_idx
        names = (f"{spec.name}.{row + 1}" for row in range(self.count))
        fewer = stop - first - self.count
        self.layout = replace(
            own,
            headers=(*own.headers[:first], *names, *own.headers[stop:]),
            parameter_count=own.parameter_count - fewer,
            generated_start=own.generated_start - fewer,
            integers=own.integers | {spec.name},
        )

    def _checked_type(self) -> str:
        name, program = self.spec.name, self.wrapped.program
        if program is None:
            raise ArgumentError("labels= needs the program's text. Pass the path of the Stan file.")
        declared = {d.name: d for d in program.declarations("parameters")}
        if name not in declared:
            raise ArgumentError(
                f"labels= names '{name}', so the parameters block must declare "
                f"`array[N] vector[K] {name};`. It declares: {', '.join(declared) or 'nothing'}."
            )
        found = declared[name]
        if found.base not in ROW_TYPES or len(found.sizes) != 2 or "<" in found.type_text:
            raise ProgramError(
                f"Labels must be declared as `array[N] vector[K] {name};`, with no constraint, but "
                f"'{name}' is {found.type_text}. otstan sets each row to a one-hot vector."
            )
        if name not in self.wrapped.layout.variables:
            raise ArgumentError(f"'{name}' has no elements with these data, so it holds no labels.")
        return found.base

    def description(self) -> dict[str, Any]:
        return {"labels": asdict(self.spec)}

    def discrete_columns(self) -> Iterable[tuple[int, list[int]]]:
        levels = list(range(1, self.levels + 1))
        return ((self._columns[0] + row, levels) for row in range(self.count))

    def join(self, labels: Tensor, continuous: Tensor) -> Tensor:
        """Points from (n, labels) indices, which count from zero, and continuous values."""
        return torch.cat([(labels + 1).to(continuous), continuous], dim=1)

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Rounded, since the test for a noisy density nudges every coordinate."""
        return points[:, : self.count].round().long() - 1, points[:, self.count :]

    def one_hot(self, labels: Tensor) -> Tensor:
        return (labels[..., None] == torch.arange(self.levels, device=labels.device)).double()

    def _stan_points(self, rows: Tensor, continuous: Tensor) -> Tensor:
        flat, first = (rows.mT if self._by_column else rows).flatten(1), self._span.start
        return torch.cat([continuous[:, :first], flat, continuous[:, first:]], dim=1)

    def _expanded(self, points: Tensor) -> Tensor:
        labels, continuous = self.split(points)
        return self._stan_points(self.one_hot(labels), continuous)

    def blurred(self, points: Tensor) -> Tensor:
        return self.wrapped.blurred(self._expanded(points))

    def _rest(self, whole: Tensor) -> Tensor:
        return torch.cat([whole[..., : self._span.start], whole[..., self._span.stop :]], dim=-1)

    def at_rows(self, rows: Tensor, continuous: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At any real (n, labels, levels) rows: the value, and its gradients by both arguments."""
        self.spend(len(rows))
        values, gradients = self.wrapped._evaluate(self._stan_points(rows, continuous), True)
        assert gradients is not None
        flat = gradients[:, self._span]
        by_rows = flat.reshape(rows.mT.shape).mT if self._by_column else flat.reshape(rows.shape)
        return values, by_rows, self._rest(gradients)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = [], []
        for part in points.split(self.block):
            value, slopes = self.wrapped._evaluate(self._expanded(part), gradient)
            values.append(value)
            if slopes is not None:
                gradients.append(torch.cat([0 * part[:, : self.count], self._rest(slopes)], dim=1))
        return torch.cat(values), torch.cat(gradients) if gradient else None

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        (first, stop), parts, rng = self._columns, [], np.random.default_rng(seed)
        for part in points.split(self.block):
            out = self.wrapped.outputs(self._expanded(part), int(rng.integers(2**31)), generated)
            labels = part[:, : self.count].numpy(force=True)
            parts.append(np.hstack([out[:, :first], labels, out[:, stop:]]))
        self.generated_failure = self.wrapped.generated_failure
        return np.vstack(parts)

    def continuous_columns(self) -> list[int]:
        first = self._columns[0]
        return [*range(first), *range(first + self.count, self.layout.parameter_count)]

    def continuous_start(self, values: Mapping[str, Any], seed: int) -> Tensor:
        """The continuous part of a start. Labels in `values` are ignored: chains must differ."""
        others = {name: value for name, value in values.items() if name != self.spec.name}
        return self._rest(self.wrapped.initial_point(others, seed))

    def log_constant(self, points: Tensor) -> float | None:
        before = self.wrapped.evaluations
        constant = self.wrapped.log_constant(self._expanded(points))
        self.evaluations += self.wrapped.evaluations - before
        return constant

    def last_failure(self, point: Tensor) -> str:
        self.spend(1)
        return self.wrapped.last_failure(self._expanded(point[None])[0])

    def blocks(self) -> Tensor:
        """A block for each continuous coordinate: a variable, or one element of an array."""
        assert self.wrapped.program is not None
        owners = torch.zeros(self.wrapped.dim, dtype=torch.long)
        for declared in self.wrapped.program.declarations("parameters"):
            span = self.wrapped.unconstrained_slice(declared.name)
            if size := span.stop - span.start:
                variable = self.wrapped.layout.variables[declared.name]
                each = size // variable.dimensions[0] if declared.array_rank else size
                owners[span] = span.start + torch.arange(size) // each
        return self._rest(owners)


class ContinuousView(View):
    """A density of a labelled program's continuous parameters, whose outputs are those alone."""

    owner: LabelDensity

    def __init__(self, owner: LabelDensity, labels: Tensor) -> None:
        self.owner, self.dim, self.labels = owner, owner.continuous, labels
        """(1, labels) or (n, labels) indices that the program accepts."""
        self._kept = owner.continuous_columns()
        headers = tuple(owner.layout.headers[index] for index in self._kept)
        self.layout = Layout(headers, len(headers), len(headers))

    def whole(self, points: Tensor) -> Tensor:
        return self.owner.join(self.labels.expand(len(points), -1), points)

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        if not self._kept:
            return np.empty((len(points), 0))
        return self.owner.outputs(self.whole(points), seed, False)[:, self._kept]

    def initial_point(self, values: Mapping[str, Any], seed: int) -> Tensor:
        return self.owner.continuous_start(values, seed)

    def blurred(self, points: Tensor) -> Tensor:
        return self.owner.blurred(self.whole(points))

    def last_failure(self, point: Tensor) -> str:
        return self.owner.last_failure(self.whole(point[None])[0])


class Given(ContinuousView):
    """The continuous parameters given the labels."""

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values, gradients = self.owner.evaluate(self.whole(points), gradient=gradient)
        return values, None if gradients is None else gradients[:, self.owner.count :]


def finite(values: Tensor) -> Tensor:
    """Log densities with every failure as -inf."""
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)
