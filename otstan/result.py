"""`Fit`: the user's face of a `Posterior`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from otstan.correction.evidence import Evidence
from otstan.draws import Draws, method
from otstan.errors import ArgumentError
from otstan.io.files import PathLike
from otstan.io.metric import inv_metric
from otstan.job import running
from otstan.notes import mode_places
from otstan.options import Options, check_size, checked_seed, whole_number
from otstan.posterior import Posterior, draw_more, log_evidence, stream, warn_about
from otstan.sampling.sampler import Sampler
from otstan.training.elbow import elbow_curve

if TYPE_CHECKING:
    import pandas as pd

    from otstan.predictive.loo import Loo
    from otstan.quantiles import queries
    from otstan.quantiles.geodesic import Geodesic


class _Query:
    """The method of this name in `quantiles.queries`, which is imported on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        from otstan.quantiles import queries

        return method(getattr(queries, self.name)).__get__(instance, owner)


class Fit(Draws):
    """A fitted map with its first draws. Made by `otstan.fit` and `otstan.load`."""

    _record: Posterior

    @property
    def map(self) -> Any:
        """The transport map, on Stan's unconstrained space."""
        return self._record.map

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._record.provenance.seed

    @property
    def evaluations_by_stage(self) -> dict[str, int]:
        """`evaluations`, split into warm start, start, training, check and correction."""
        return dict(self._record.provenance.cost)

    @property
    def log_evidence(self) -> Evidence:
        """The log marginal likelihood: `.value`, `.error`, and `.comparable` across models."""
        return log_evidence(self._record)

    def sample(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        correct: bool = True,
        progress: bool = True,
    ) -> Draws:
        """More draws, with their own verdict and no training.

        They are corrected as soon as the map's bias could exceed their Monte Carlo error. With
        `correct=False` they come straight from the map, and the density is never called. If making
        them refutes the map, its weights or its chains, the fit remembers that.
        """
        draws = whole_number("draws", draws)
        check_size(draws, len(self._record.layout.headers), self._record.density.dim)
        return self._draw(draws, draws, stream(seed, 0), correct, progress)

    def sample_chunks(
        self, draws: int, *, chunk: int = 100_000, seed: int | None = None, correct: bool = True
    ) -> Iterator[Draws]:
        """`draws` draws in chunks, so that only one is in memory.

        Each chunk is corrected if the map's bias could exceed the Monte Carlo error of them all.
        """
        total, chunk = whole_number("draws", draws), whole_number("chunk", chunk)
        check_size(min(total, chunk), len(self._record.layout.headers), self._record.density.dim)
        base = checked_seed(seed)
        return (
            self._draw(min(chunk, total - done), total, stream(base, index), correct, False)
            for index, done in enumerate(range(0, total, chunk))
        )

    def _draw(self, draws: int, total: int, seed: int, correct: bool, progress: bool) -> Draws:
        drawn = draw_more(self._record, draws, total, seed, correct=correct, progress=progress)
        warn_about(drawn)
        return Draws(drawn)

    def _continuous(self, name: str) -> Sampler:
        if not isinstance(self._record.sampler, Sampler):
            raise ArgumentError(f"{name}() needs a fit whose parameters are all continuous.")
        return self._record.sampler

    def modes(self) -> pd.DataFrame:
        """One row for each mode found: its `weight__`, and the parameters at its centre."""
        import pandas as pd

        metric, layout = self._continuous("modes").metric, self._record.layout
        places = mode_places(self._record.density, metric)
        table = pd.DataFrame(places, columns=layout.columns[: layout.parameter_count])
        table.insert(0, "weight__", metric.log_weights.exp().cpu().numpy())
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="mode"))

    def elbow(
        self, *, components: int | None = None, seed: int | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """The paper's objective, and the KL, for maps of 1 to `components` components.

        It trains one map for each row. By default it goes one past the number of modes.
        """
        import pandas as pd

        default = len(self._continuous("elbow").metric.parts) + 1
        most = default if components is None else whole_number("components", components)
        options = Options(seed=checked_seed(seed), device=self._record.sample.points.device)
        options = replace(options, geometry=self._record.provenance.geometry)
        with running(self._record.density, options, progress=progress) as job:
            objective = np.array(elbow_curve(job, self._record.sampler, most))
        table = {"objective": objective, "kl": self._record.sampler.log_mass[0] - objective}
        return pd.DataFrame(table, index=pd.RangeIndex(1, most + 1, name="components"))

    inv_metric = method(inv_metric)

    # The modules behind the rest are imported on first use, since most fits never need them.

    if TYPE_CHECKING:
        rank = method(queries.rank)
        sign = method(queries.sign)
        p_value = method(queries.p_value)
        credible_region = method(queries.credible_region)
        central_draws = method(queries.central_draws)
        extreme_draws = method(queries.extreme_draws)
        quantile_contour = method(queries.quantile_contour)
        sign_curves = method(queries.sign_curves)
        simultaneous_intervals = method(queries.simultaneous_intervals)
    else:
        rank = _Query()
        sign = _Query()
        p_value = _Query()
        credible_region = _Query()
        central_draws = _Query()
        extreme_draws = _Query()
        quantile_contour = _Query()
        sign_curves = _Query()
        simultaneous_intervals = _Query()

    def loo(
        self,
        var: str = "log_lik",
        *,
        seed: int | None = None,
        max_evaluations: int | None = None,
        progress: bool = True,
    ) -> Loo:
        """Leave-one-out cross-validation: `.elpd`, `.se`, `.p_loo` and `.pointwise`.

        `var` holds the log likelihood of each observation. Where importance sampling of the draws
        fails, the map is adapted to the posterior without that observation, or else fitted again.
        `max_evaluations` bounds that work. By default the seed is the fit's own.
        """
        from otstan.predictive.loo import loo

        return loo(self._record, var, seed, max_evaluations, progress)

    def transport_from(
        self, prior: Any, *, data: Any = None, include_paths: Any = None
    ) -> Transport:
        """The optimal transport from the prior to this posterior: `.w2` and `.geodesic(t)`.

        `prior` is a proper Stan program with the same parameters, a `Target`, or a fit of one.
        It gets this fit's data unless `data` is given. Distances are Euclidean, on Stan's
        unconstrained scale.
        """
        from otstan.quantiles.geodesic import transport_from

        prior = prior._record if isinstance(prior, Fit) else prior
        return Transport(*transport_from(self._record, prior, data, include_paths))

    def plot(
        self,
        kind: str = "overview",
        *,
        vars: queries.Names = None,
        levels: float | Sequence[float] | None = None,
        ax: Any = None,
        observed: Any = None,
    ) -> Any:
        """Draw "overview", "contours", "pairs", "intervals", "groups", "predictive", "training" or
        "weights".

        `observed` is what a predictive check's `vars` replicates: a name in the data, or an array.
        Returns the matplotlib axes: one, or an array for "overview" and "pairs".
        """
        from otstan.plots import plot

        return plot(self._record, kind, vars, levels, ax, observed)

    def save(self, path: PathLike) -> None:
        """Write one file with the map, draws, verdict, program and data, for `otstan.load`."""
        from otstan.io.saved import save

        save(self._record, path)


def posterior_of(fit: Fit) -> Posterior:
    return fit._record


@dataclass(frozen=True)
class Transport:
    """The optimal transport from a prior to a posterior, on Stan's unconstrained scale."""

    w2: float
    """The 2-Wasserstein distance, in the Euclidean cost."""
    w2_error: float
    """Its Monte Carlo standard error, plus the error that checks of the map can see."""
    _paths: Geodesic = field(repr=False)

    def geodesic(self, t: float, *, draws: int = 4000) -> Draws:
        """Draws a share `t` of the way from the prior (0) to the posterior (1).

        Each row follows one straight path as `t` changes.
        """
        return Draws(self._paths.at(t, draws))
