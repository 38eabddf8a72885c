"""How a fit is written. docs/saved-fits.md describes the format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.errors import OtstanError
from otstan.io import archive
from otstan.io.codec import Encoder
from otstan.io.files import PathLike, check_writable
from otstan.io.schema import TAGS, SavedFit, SavedModel
from otstan.job import one_thread
from otstan.maps.continuous import standard_normal
from otstan.posterior import Posterior
from otstan.sampling.sample import Sample
from otstan.stan import check_data
from otstan.targets.density import Density
from otstan.targets.torch_target import Target, TorchDensity

DATA = "data.json"
# The map and the density are evaluated at this many points, to see that they are unchanged.
WITNESSES = 8


class Detached(Density):
    """The names and sizes of a loaded fit whose density cannot be built here."""

    def __init__(self, model: SavedModel, data_json: str | None, reason: str) -> None:
        self.model, self.data_json, self.reason = model, data_json, reason
        self.dim, self.layout, self.program = model.dim, model.layout, model.program
        self.engine, self.seed = model.engine, model.seed

    @property
    def data(self) -> Mapping[str, Any]:
        try:
            return check_data(self.program, self.data_json).values if self.program else {}
        except OtstanError:
            return {}

    def description(self) -> Any:
        return self.model.discrete

    def _evaluate(self, points: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        raise self._refusal()

    def outputs(self, points: Tensor, seed: int, generated: bool = True) -> NDArray[np.float64]:
        return self._coordinates().outputs(points, seed, generated)

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        return self._coordinates().unconstrain(values)

    def log_constant(self, points: Tensor) -> float | None:
        return self.model.log_constant

    def level_table(self, values: NDArray[np.float64]) -> dict[str, dict[int, float]]:
        # Without the model there can be no draws but the saved ones.
        return self.model.levels

    def _coordinates(self) -> Density:
        """A Target has no transforms, so all but its function is known."""
        if self.model.engine != "torch":
            raise self._refusal()
        return TorchDensity(Target(self, self.dim))

    def _refusal(self) -> OtstanError:
        return OtstanError(f"This needs the model, which the loaded fit lacks. {self.reason}")


def save(posterior: Posterior, path: PathLike) -> None:
    check_writable(path)
    with one_thread(), torch.no_grad():
        # With `lp__` stored, the draws are complete even where the model cannot be built.
        sample = replace(posterior.sample, log_density=torch.from_numpy(posterior.lp))
        model, data_json = _describe(posterior.density, sample)
        reference = standard_normal(WITNESSES, posterior.map.dim, torch.Generator().manual_seed(0))
        reference = reference.to(sample.points.device)
        witness = reference, posterior.map.forward(reference)
    discrete, encoder = model.discrete is not None, Encoder(TAGS)
    contents = encoder.encode(
        SavedFit(model, posterior.sampler, sample, posterior.provenance, witness)
    )
    texts = {} if data_json is None else {DATA: data_json}
    archive.write(path, {"discrete": discrete, "fit": contents}, texts, encoder.arrays)


def _describe(density: Density, sample: Sample) -> tuple[SavedModel, str | None]:
    if isinstance(density, Detached):
        return density.model, density.data_json
    stan: Any = density.source
    program = getattr(stan, "program", None)
    model = SavedModel(
        engine=getattr(stan, "engine", "torch"),
        dim=density.dim,
        layout=density.layout,
        # The folder that it came from is nobody else's business.
        program=program and replace(program, path=""),
        seed=getattr(stan, "seed", 0),
        discrete=None if stan is density else density.description(),  # type: ignore[attr-defined]
        log_constant=density.log_constant(sample.points[:WITNESSES]),
        levels=density.level_table(sample.values),
        plain=getattr(stan, "plain", True),
    )
    return model, stan.data_json if program else None
