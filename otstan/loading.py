"""`otstan.load`: a saved fit, checked against itself and against the model as it runs here."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from otstan.errors import OtstanError, warn
from otstan.io.archive import MISFITS, Damaged, opened
from otstan.io.codec import Decoder
from otstan.io.files import PathLike
from otstan.io.saved import DATA, WITNESSES, Detached
from otstan.io.schema import TAGS, UPGRADES, SavedFit
from otstan.job import one_thread
from otstan.options import checked_device, whole_number
from otstan.posterior import Posterior, warn_about
from otstan.result import Fit
from otstan.sampling.sample import Sample
from otstan.sampling.sampler import Sampler
from otstan.stan import StanDensity, open_model, start_compiler
from otstan.targets.density import Density

# Other processors round differently, and so an adaptive solver may take other steps. A changed
# transform or density differs by far more than these, in a value and in nats.
ROUNDING, DENSITY_TOLERANCE = 1e-6, 1e-2


def load(path: PathLike, *, threads: int | None = None, device: str | torch.device = "auto") -> Fit:
    """Open a file written by `Fit.save`.

    If the model cannot be built here, a warning says why, and the fit keeps its draws, its
    verdict and its map. With `device="auto"` it opens on the CPU.
    """
    threads = None if threads is None else whole_number("threads", threads)
    place = checked_device(device)
    with opened(path) as archive, one_thread(), torch.no_grad():
        upgrades = UPGRADES[archive.manifest["version"] - 1 :]
        saved = Decoder(TAGS, archive.array, place, upgrades).decode(archive.manifest.get("fit"))
        if not isinstance(saved, SavedFit):
            raise Damaged("it holds no fit")
        if saved.model.program:
            start_compiler()
        try:
            _check_draws(saved)
            _check_sampler(saved)
        except MISFITS as error:
            raise Damaged(f"its parts do not fit together ({error})") from None
        data_json = archive.text(DATA) if saved.model.program else None
        # Other text would be taken for the path of a data file.
        if data_json is not None and not data_json.startswith("{"):
            raise Damaged(f"'{DATA}' is not a JSON object")
        density = _density(saved, data_json, threads)
    posterior = Posterior.of(density, saved.sampler, saved.sample, saved.provenance)
    if posterior.diagnosis.verdict == "unreliable":
        warn_about(posterior)
    return Fit(posterior)


def _check_draws(saved: SavedFit) -> None:
    sample, layout = saved.sample, saved.model.layout
    count, columns = len(sample.values), len(layout.headers)
    for name, array, shape in (
        ("values", sample.values, (count, columns)),
        ("points", sample.points, (count, saved.model.dim)),
        ("log densities", sample.log_density, (count,)),
        ("effective sizes", sample.effective, (columns,)),
    ):
        if array is None or tuple(array.shape) != shape or "float64" not in str(array.dtype):
            raise Damaged(f"the {name} of its draws are not float64 numbers of the shape {shape}")
    if count == 0 or sample.chains < 1 or count % sample.chains:
        raise Damaged(f"{count} draws cannot be {sample.chains} chains")
    if not 0 <= layout.parameter_count <= layout.generated_start <= columns:
        raise Damaged("its names do not match its columns")


def _check_sampler(saved: SavedFit) -> None:
    sampler, points = saved.sampler, saved.sample.points[:WITNESSES]
    transport = sampler.map  # type: ignore[attr-defined]
    reference, images = saved.witness
    found = transport.forward(reference)
    # Each coordinate is judged on its own scale.
    close = (found - images).abs() <= ROUNDING * images.abs().amax(0)
    if not (close | ~images.isfinite().all(0)).all():
        raise Damaged("its map does not give the points that it gave when it was saved")
    if not isinstance(sampler, Sampler) or saved.model.dim == 0 or saved.model.discrete:
        return
    generator = torch.Generator().manual_seed(0)
    parts = [
        transport.push(transport.reference(1, generator))[0],
        sampler.proposal.propose(WITNESSES, generator).points,
        *(part.forward(torch.zeros_like(points)) for part in sampler.metric.parts),
        sampler.metric.draw(1, generator),
    ]
    if kernel := sampler.kernel:
        parts += [kernel.place(kernel.points)[0], kernel.metric.draw(1, generator)]
    if any(part.shape[1:] != points.shape[1:] for part in parts):
        raise Damaged("its map and its draws differ in dimension")
    if sampler.audit is not None:
        sampler.audit.passes()
        if len(sampler.audit.mean_bias) < len(saved.model.layout.headers):
            raise Damaged("its check of the map lacks some columns")


def _density(saved: SavedFit, data_json: str | None, threads: int | None) -> Density:
    model = saved.model
    if model.program is None:
        source = "an otstan.Target" if model.engine == "torch" else "a bridgestan.StanModel"
        reason = (
            f"It was fitted to {source}, which no file can hold. To go on from it, call "
            "otstan.fit(model, warm_start=loaded)."
        )
        return Detached(model, data_json, reason)
    reasons = []
    # "auto" prefers the embedded engine, and leaves out generated quantities that it cannot run.
    for engine in (model.engine, "auto"):
        try:
            stan = open_model(
                model.program,
                data_json,
                engine=engine,
                threads=threads,
                seed=model.seed,
                columns=model.layout,
            )
            stan.plain = model.plain
            density = stan if model.discrete is None else _wrapped(stan, model.discrete)
        except OtstanError as error:
            reasons.append(str(error))
            continue
        if density.dim == model.dim and density.layout.headers == model.layout.headers:
            if _reproduces(density, saved.sample):
                return density
        reasons.append("The program does not give the saved values here, so fit it again.")
    warn(f"The saved fit has its draws, but cannot make more. {reasons[0]}")
    return Detached(model, data_json, reasons[0])


def _wrapped(stan: StanDensity, description: Any) -> Density:
    from otstan.discrete import restore

    try:
        return restore(stan, description)
    except OtstanError:
        raise
    except MISFITS as error:
        raise Damaged(f"its discrete parameters are malformed ({error})") from None


def _reproduces(density: Density, sample: Sample) -> bool:
    """The verdict holds only for the density, and the transforms, that it was reached with."""
    points, count = sample.points[:WITNESSES], density.layout.parameter_count
    assert sample.log_density is not None
    saved = sample.values[:WITNESSES, :count]
    found = density.outputs(points, 0, generated=False)[:, :count]
    same = np.allclose(found, saved, rtol=ROUNDING, atol=ROUNDING**2, equal_nan=True)
    return same and torch.allclose(
        density(points), sample.log_density[:WITNESSES], rtol=ROUNDING**2, atol=DENSITY_TOLERANCE
    )
