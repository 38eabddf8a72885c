"""The interface between a posterior and the mathematics, and its autograd function."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import BudgetExhausted
from otstan.targets.layout import Layout, variable_of

IN_HASTE = ContextVar("in_haste", default=False)
"""Whether a hasty evaluation is under way, however many densities lie between it and the model."""


def as_array(tensor: Tensor) -> NDArray[np.float64]:
    """On the host. Forcing that takes four times as long where it is not needed."""
    return tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu)


@dataclass(frozen=True)
class Chains:
    """The draws of one MCMC run, after warm-up."""

    points: NDArray[np.float64]
    """(chains, draws, dim), on the unconstrained scale."""
    divergences: int
    evaluations: int
    """Gradient calls, warm-up included."""
    seconds: float
    """Wall time of sampling, compilation excluded."""
    sampler: str
    """A phrase for reports, such as "CmdStan's NUTS"."""


class Density(ABC):
    """An unnormalised log density on R^dim, which counts its evaluations.

    Calling it on an (n, dim) float64 tensor gives (n,) log densities that torch can
    differentiate once. A point where the density fails has value -inf and gradient zero.
    """

    dim: int
    layout: Layout
    evaluations: int = 0
    limit: float = math.inf
    """A batch that would take `evaluations` past this raises `BudgetExhausted`."""
    observer: Callable[[], None] | None = None
    """Called after each batch, to move a progress bar."""
    fixed_rows = False
    """Whether each row of a batch has a density of its own, so that no batch may be split."""
    cost = 30.0
    """A guess of the microseconds that a point takes, which never comes from a clock."""
    dear = False
    """Whether each point costs many evaluations of the model."""

    @abstractmethod
    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """Log densities, and gradients if asked for, on the device of `points`.

        Failed points may hold NaN or an infinity, in either result. While `IN_HASTE` is set, a
        point that would take very long may fail too.
        """

    def _overlapped(
        self, points: Tensor, gradient: bool, meanwhile: Callable[[], None] | None
    ) -> tuple[Tensor, Tensor | None]:
        """`_evaluate`, with a call of `meanwhile`. A model that runs on the host overrides it."""
        if meanwhile:
            meanwhile()
        return self._evaluate(points, gradient)

    def _pooled(self, points: Tensor, meanwhile: Callable[[], None] | None) -> Tensor:
        """Values that serve only as weights. A model with a quicker way to those overrides it."""
        return self._overlapped(points, False, meanwhile)[0]

    @abstractmethod
    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        """The (n, columns) constrained values of `layout`. What cannot be computed is NaN.

        Without `generated`, the columns stop before the generated quantities.
        """

    def outputs_where(self, points: Tensor, seed: int, wanted: Tensor) -> NDArray[np.float64]:
        """`outputs`, with generated quantities in the `wanted` rows alone, and NaN in the others.

        A program need not end where the posterior has no mass: it may redraw a value until that
        is positive. So only draws of the posterior go to `outputs` with `generated`.
        """
        if not self.layout.generates or wanted.all():
            return self.outputs(points, seed)
        out = np.full((len(points), len(self.layout.headers)), np.nan)
        for rows, generated in ((wanted, True), (~wanted, False)):
            if rows.any():
                part = self.outputs(points[rows], seed, generated)
                out[rows.numpy(force=True), : part.shape[1]] = part
        return out

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        """(n, dim) points from a value of every parameter, each with or without a draws axis."""

    def initial_point(self, values: Mapping[str, Any], seed: int) -> Tensor:
        """One (dim,) point from values of some parameters. The rest are drawn as Stan does."""
        return self.unconstrain(values)[0]

    def coordinates(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each coordinate's variable, and an index that stays the same when that grows."""
        names = map(variable_of, self.layout.columns[: self.dim])
        return [(name, (k,)) for name, run in groupby(names) for k, _ in enumerate(run)]

    def log_constant(self, points: Tensor) -> float | None:
        """What to add to the log density to restore dropped constants; None if unknown.

        `points` are a few points of finite density.
        """
        return 0.0

    def level_table(self, values: NDArray[np.float64]) -> dict[str, dict[int, float]]:
        """For each column of a discrete parameter, the share of these draws at each level."""
        return {}

    def caveats(self) -> list[str]:
        """Sentences for the report, on what has not been shown about these values themselves."""
        return []

    def blurred(self, points: Tensor) -> Tensor:
        """Which points count as failed only because rounding hides some of their coordinates."""
        return points.new_zeros(len(points), dtype=torch.bool)

    def last_failure(self, point: Tensor) -> str:
        """The model's own message for why the density fails at this (dim,) point, if any."""
        return ""

    def nuts(
        self,
        seed: int,
        options: Mapping[str, Any],
        *,
        starts: Tensor | None = None,
        covariance: Tensor | None = None,
        prefer_cmdstan: bool = False,
    ) -> Chains | None:
        """Run Stan's NUTS and count its evaluations; None if this target has no program.

        `options` go by cmdstanpy's names. `starts` holds at least one point for each chain, and
        `covariance`, (dim,) or (dim, dim), is the first inverse metric.
        """
        return None

    def pathfinder(self, seed: int, draws: int) -> Chains | None:
        """Run Stan's Pathfinder; None if this target has no program."""
        return None

    @property
    def source(self) -> Density:
        """The model that this density is computed from, which may have a program and data."""
        return self

    @property
    def allowance(self) -> float:
        """How many more evaluations the budget allows."""
        return self.limit - self.evaluations

    @contextmanager
    def reserving(self, evaluations: float) -> Iterator[None]:
        """Keep so many of the budget's evaluations for later."""
        limit, self.limit = self.limit, self.limit - evaluations
        try:
            yield
        finally:
            self.limit = limit

    def __call__(self, points: Tensor, meanwhile: Callable[[], None] | None = None) -> Tensor:
        """`meanwhile` queues work that needs no density, for the device to do while Stan runs.

        It is called once the points have left the device, so their copy does not wait for it.
        """
        if points.requires_grad and torch.is_grad_enabled():
            return LogDensity.apply(points, self, meanwhile)
        return self.evaluate(points, gradient=False, meanwhile=meanwhile)[0]

    def hastily(self, points: Tensor) -> Tensor:
        """Log densities from a `hasty` evaluation."""
        return self.evaluate(points, gradient=False, hasty=True)[0]

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities and their gradients, taken through the autograd function."""
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            values = self(leaf)
            (gradients,) = torch.autograd.grad(values.sum(), leaf)
        return values.detach(), gradients

    def evaluate(
        self,
        points: Tensor,
        *,
        gradient: bool,
        meanwhile: Callable[[], None] | None = None,
        hasty: bool = False,
        pooled: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """Count and evaluate a batch, and keep each failure to its own row.

        With `hasty`, a very costly point may fail too. That suits searching and training, but
        never the weights of a check or a correction. `pooled` values have no gradient, and may
        differ from the others by a solver's tolerance, which weights can bear and chains cannot.
        """
        if (count := points.shape[0]) > self.allowance:
            raise BudgetExhausted
        self.evaluations += count
        points = points.detach() if points.requires_grad else points
        outer = IN_HASTE.set(hasty or IN_HASTE.get())
        try:
            if pooled:
                values, gradients = self._pooled(points, meanwhile), None
            else:
                values, gradients = self._overlapped(points, gradient, meanwhile)
        finally:
            IN_HASTE.reset(outer)
        if self.observer:
            self.observer()
        if gradients is None:
            return values.nan_to_num(-math.inf, -math.inf, -math.inf), None
        # Most batches are sound throughout, but to see that a device would have to be waited for.
        if values.is_cpu and _is_finite(values) and _is_finite(gradients):
            return values, gradients
        sound = (values + gradients.sum(-1)).isfinite()
        return values.where(sound, -math.inf), gradients.where(sound[:, None], 0.0)


def _is_finite(tensor: Tensor) -> bool:
    finite = np.isfinite(as_array(tensor))
    return np.count_nonzero(finite) == finite.size


class Derived(Density):
    """A density that is computed from another, and shares its budget."""

    def __init__(self, whole: Density) -> None:
        self.whole, self.dim, self.layout = whole, whole.dim, whole.layout

    @property
    def source(self) -> Density:
        return self.whole.source

    @property
    def allowance(self) -> float:
        return self.whole.allowance

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self.whole.outputs(points, seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self.whole.unconstrain(values)


class LogDensity(torch.autograd.Function):
    """A `Density` as a torch operation. One call to the model serves both passes."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, density: Density, meanwhile: Callable[[], None] | None
    ) -> Tensor:
        values, gradients = density.evaluate(points, gradient=True, meanwhile=meanwhile)
        ctx.save_for_backward(gradients)
        return values

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradients,) = ctx.saved_tensors
        return upstream[:, None] * gradients, None, None
