"""A program with integer data that are really parameters: one model for each joint level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.discrete.declarations import Embedding
from otstan.discrete.views import DiscreteDensity, View
from otstan.errors import ArgumentError, DataError, ProgramError
from otstan.stan import StanDensity
from otstan.stan.reader import read_with_texts


def _combinations(levels: Mapping[str, list[int]]) -> Iterator[dict[str, int]]:
    return (dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values()))


def _phrase(level: Mapping[str, int]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in level.items())


def open_levels(
    opened: Callable[[Any], Any], data: Any, levels: dict[str, list[int]], embedding: Embedding
) -> LevelDensity:
    given, first = read_with_texts(data)[0], None
    for level in _combinations(levels):
        try:
            model = opened({**given, **level})
        except DataError as error:
            first = first or error
        else:
            return LevelDensity(model, levels, embedding)
    assert first is not None
    raise first


class LevelDensity(DiscreteDensity):
    """Points are (n, variables + continuous). Every constant is kept, so levels can be compared."""

    def __init__(
        self, wrapped: StanDensity, levels: dict[str, list[int]], embedding: Embedding
    ) -> None:
        self.wrapped, self.levels, self.embedding = wrapped, levels, embedding
        self._check_declarations()
        self.allowed: list[dict[str, int]] = []
        """The joint levels that the program accepts as data."""
        self.models: list[StanDensity] = []
        self._load()
        self.table = torch.tensor([list(k.values()) for k in self.allowed], dtype=torch.float64)
        own, count = wrapped.layout, len(levels)
        self.dim = count + wrapped.dim
        self.layout = replace(
            own,
            headers=(*levels, *own.headers),
            parameter_count=count + own.parameter_count,
            generated_start=count + own.generated_start,
            integers=own.integers | set(levels),
        )

    def _check_declarations(self) -> None:
        assert self.wrapped.program is not None
        declared = {d.name: d for d in self.wrapped.program.declarations("data")}
        for name in self.levels:
            if name not in declared:
                raise ArgumentError(
                    f"discrete= names '{name}', so the program's data block must declare "
                    f"`int {name};`. It declares: {', '.join(declared) or 'nothing'}."
                )
            if declared[name].base != "int" or declared[name].sizes:
                raise ArgumentError(
                    f"discrete= takes single integers, but '{name}' is declared as "
                    f"{declared[name].type_text}. For many labels, use labels=."
                )

    def _load(self) -> None:
        try:
            full = self.wrapped.with_constants()
        except ProgramError as error:
            raise ProgramError(
                f"Levels can be compared only by the program's full density. {error}"
            ) from None
        refusals: dict[tuple[str, int], str] = {}
        for level in _combinations(self.levels):
            try:
                model = full.with_data(level)
            except DataError as error:
                refusals = {item: str(error) for item in level.items()} | refusals
                continue
            if (model.dim, model.layout.headers) != (full.dim, full.layout.headers):
                raise ProgramError(
                    f"The program's variables change size at {_phrase(level)}. Declare each at "
                    "its largest size, and give the unused parameters a proper prior."
                )
            self.allowed.append(level)
            self.models.append(model)
        # A bound such as first < second rules out combinations. A value that is never accepted
        # is a mistake.
        used = {item for level in self.allowed for item in level.items()}
        for (name, value), cause in refusals.items():
            if (name, value) not in used:
                raise DataError(f"The program does not accept the level {name} = {value}. {cause}")

    def description(self) -> dict[str, Any]:
        return {"levels": [*map(list, self.levels.items())], "embedding": asdict(self.embedding)}

    def discrete_columns(self) -> Iterable[tuple[int, list[int]]]:
        return enumerate(self.levels.values())

    def phrase(self, index: int) -> str:
        return _phrase(self.allowed[index])

    def _groups(self, points: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each level among the points, its rows, and their continuous part."""
        count = len(self.levels)
        indices = level_indices(self.table.to(points), points[:, :count])
        for index in indices[indices >= 0].unique().tolist():
            rows = (indices == index).nonzero()[:, 0]
            yield index, rows, points[rows, count:]

    def call(self, index: int, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """One level's model at continuous points, uncounted."""
        return self.models[index]._evaluate(points, gradient)

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        values = points.new_full((len(points),), -math.inf)
        gradients = torch.zeros_like(points) if gradient else None
        for index, rows, continuous in self._groups(points):
            values[rows], slopes = self.call(index, continuous, gradient)
            if gradients is not None and slopes is not None:
                gradients[rows, len(self.levels) :] = slopes
        return values, gradients

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        count, layout = len(self.levels), self.layout
        width = len(layout.headers) if generated else layout.generated_start
        out = np.full((len(points), width), np.nan)
        out[:, :count] = points[:, :count].numpy(force=True)
        seeds = np.random.default_rng(seed).integers(2**31, size=len(self.models))
        for index, rows, continuous in self._groups(points):
            model = self.models[index]
            out[rows.cpu().numpy(), count:] = model.outputs(
                continuous, int(seeds[index]), generated
            )
            self.generated_failure = self.generated_failure or model.generated_failure
        return out


def level_indices(table: Tensor, values: Tensor) -> Tensor:
    """The row of `table` that each row of `values` equals, or -1."""
    codes = values.new_zeros(len(table) + len(values), dtype=torch.long)
    for column in torch.cat([table, values]).unbind(1):
        kinds, ranks = column.unique(return_inverse=True)
        codes = (codes * len(kinds) + ranks).unique(return_inverse=True)[1]
    rows = torch.full_like(codes, -1)
    rows[codes[: len(table)]] = torch.arange(len(table), device=values.device)
    return rows[codes[len(table) :]]


class Conditional(View):
    """The density of the continuous parameters at one level. Its integral is the level's mass."""

    owner: LevelDensity

    def __init__(self, owner: LevelDensity, index: int, *, massive: bool = False) -> None:
        self.owner, self.index, self.model = owner, index, owner.models[index]
        self.massive = massive
        """Whether the level is known to have mass. If not, its generated quantities are NaN."""
        self.dim, self.layout = self.model.dim, self.model.layout

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        self.owner.spend(len(points))
        return self.owner.call(self.index, points, gradient)

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        if generated and not self.massive:
            return self.model.outputs_where(
                points, seed, points.new_zeros(len(points), dtype=torch.bool)
            )
        out = self.model.outputs(points, seed, generated)
        self.owner.generated_failure = self.owner.generated_failure or self.model.generated_failure
        return out

    def blurred(self, points: Tensor) -> Tensor:
        return self.model.blurred(points)

    def initial_point(self, values: Mapping[str, Any], seed: int) -> Tensor:
        continuous = {name: v for name, v in values.items() if name not in self.owner.levels}
        return self.model.initial_point(continuous, seed)

    def last_failure(self, point: Tensor) -> str:
        self.owner.spend(1)
        return self.model.last_failure(point)
