"""CmdStan's NUTS and Pathfinder, through cmdstanpy, which is slow to import and loaded late."""

from __future__ import annotations

import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from otstan.errors import OtstanWarning, ProgramError
from otstan.stan import compiler, rewrite
from otstan.stan.cache import cached_build
from otstan.stan.compiled import LOG_TAIL, toolchain
from otstan.stan.draws import files_of, read_csv, to_points
from otstan.stan.engines import GENERATED, Instance, Recipe
from otstan.stan.mending import mended
from otstan.stan.program import Program
from otstan.stan.request import ELBO_DRAWS, EVALUATIONS_PER_TRANSITION, PATHS, Request

# `otstan doctor` looks for CmdStan without waiting for torch.
if TYPE_CHECKING:
    from otstan.targets.density import Chains

HOW_TO_GET = (
    "Install it with `conda install -c conda-forge cmdstan` and run inside that environment, "
    "or with `python -m cmdstanpy.install_cmdstan`."
)
# Seventeen figures give back every float64 exactly.
FIGURES = 17
# Chain identifiers pick streams of Stan's generator; this many keep the seeds of two runs apart.
STREAMS = 1_000_003
# A month, which is within what a timer can wait on every platform.
NO_TIMEOUT_SECONDS = 30 * 24 * 3600


def folder() -> Path | None:
    """Where CmdStan is installed, if it is."""
    if not os.environ.get("CMDSTAN") and not os.path.isdir(os.path.expanduser("~/.cmdstan")):
        return None
    import cmdstanpy

    try:
        return Path(cmdstanpy.cmdstan_path())
    except ValueError:
        return None


def cmdstan_model(program: Program, *, generated: bool = True) -> Any:
    """A `cmdstanpy.CmdStanModel` whose executable lives in otstan's cache.

    otstan's own runs leave out the generated quantities, which CmdStan would run during warm-up.
    """
    home = folder()
    if home is None:
        raise ProgramError(f"CmdStan is not installed. {HOW_TO_GET}")
    import cmdstanpy

    compiler.check_syntax(program)
    settings = [str(cmdstanpy.cmdstan_version()), *toolchain(home)]
    text, suffix = rewrite.without_prints(program.text), ".exe" if os.name == "nt" else ""
    text = text if generated else rewrite.without_blocks(text, GENERATED)
    with _quietly(program, "CmdStan could not build the program"):
        executable = cached_build(
            "cmdstan", text, settings, suffix, lambda file: Path(cmdstanpy.compile_stan_file(file))
        )
        return cmdstanpy.CmdStanModel(exe_file=executable)


def usable(recipe: Recipe) -> bool:
    """Whether CmdStan is installed and builds this program. A broken one gives a warning."""
    if folder() is None or _other_random_data(recipe):
        return False
    try:
        cmdstan_model(recipe.program, generated=False)
    except ProgramError as error:
        warnings.warn(f"CmdStan is not used. {error}", OtstanWarning, stacklevel=2)
        return False
    return True


@contextmanager
def _quietly(program: Program, failure: str) -> Iterator[None]:
    import cmdstanpy

    try:
        with cmdstanpy.disable_logging():
            yield
    except (RuntimeError, ValueError, OSError) as error:
        log = str(error).partition("Command and output files")[0]
        raise ProgramError(f"{failure}: {program.locate(log)[-LOG_TAIL:]}") from None


class _Timeout(float):
    """A timeout that can be told from all others by its identity."""


@contextmanager
def _workspace(
    recipe: Recipe, method: str, timeout: float | None = None
) -> Iterator[dict[str, Any]]:
    """The arguments that every method shares, with a folder that lasts until the draws are read."""
    seconds = _Timeout(timeout or NO_TIMEOUT_SECONDS)
    try:
        with tempfile.TemporaryDirectory(prefix="otstan", ignore_cleanup_errors=True) as scratch:
            data = Path(scratch) / "data.json"
            data.write_text(recipe.data.json(), encoding="utf-8")
            shared = {"data": str(data), "output_dir": scratch, "sig_figs": FIGURES}
            with _quietly(recipe.program, f"CmdStan's {method} failed"):
                yield shared | {"timeout": seconds}
    except KeyboardInterrupt:
        # cmdstanpy leaves its processes running, and only its timers can reach them. Chains that
        # have yet to start fail at once, because their folder is gone.
        for timer in threading.enumerate():
            if isinstance(timer, threading.Timer) and timer.interval is seconds:
                timer.function()
        raise


def _random_data(program: Program) -> bool:
    span = program.parsed.blocks.get("transformed data", range(0))
    return any(program.parsed.words[index].endswith("_rng") for index in span)


def _other_random_data(recipe: Recipe) -> bool:
    """Whether our own generators may draw the transformed data, which CmdStan could not repeat."""
    if recipe.engine != "embedded" or not _random_data(recipe.program):
        return False
    text = mended(rewrite.without_blocks(recipe.text, GENERATED), refused=False)
    return bool(re.search(r"\botstan\d*_\w+_rng\b", text))


def _chains(*fields: Any) -> Chains:
    from otstan.targets.density import Chains

    return Chains(*fields)


def nuts(instance: Instance, recipe: Recipe, request: Request) -> Chains:
    model, layout = cmdstan_model(recipe.program, generated=False), instance.layout
    arguments: dict[str, Any] = {"seed": request.seed}
    if _random_data(recipe.program):
        # CmdStan has one seed for the data and the chains, so the chains vary by stream instead.
        first = 1 + request.seed % STREAMS * request.chains
        arguments = {"seed": recipe.seed, "chain_ids": list(range(first, first + request.chains))}
    if request.starts is not None:
        rows = instance.parameters_only().constrain(request.starts, transformed=False)[0]
        values = {name: layout.extract(rows, name) for name in layout.parameters}
        inits = [{name: values[name][k] for name in values} for k in range(request.chains)]
        arguments["inits"] = inits if len(inits) > 1 else inits[0]
    if request.adapt_engaged:
        arguments["adapt_delta"] = float(request.adapt_delta)
    wanted = ["n_leapfrog__", "divergent__", *layout.headers[: layout.parameter_count]]
    with _workspace(recipe, "NUTS", request.timeout) as shared:
        began = perf_counter()
        fit = model.sample(
            chains=int(request.chains),
            parallel_chains=int(min(request.parallel_chains, request.chains)),
            iter_warmup=int(request.iter_warmup),
            iter_sampling=int(request.iter_sampling),
            save_warmup=True,
            max_treedepth=int(request.max_treedepth),
            metric=request.metric,
            inv_metric=request.inv_metric,
            step_size=float(request.step_size),
            adapt_engaged=request.adapt_engaged,
            show_progress=False,
            **arguments,
            **shared,
        )
        seconds = perf_counter() - began
        table = np.stack([read_csv(path, wanted)[0] for path in files_of(fit, "csv")])
    kept = table[:, request.iter_warmup :: request.thin, 2:]
    points = to_points(instance, kept.reshape(-1, kept.shape[-1]), request.seed)
    if not np.isfinite(points).all():
        raise ProgramError("CmdStan's NUTS failed: its draws lie on the edge of their support.")
    return _chains(
        points.reshape(*kept.shape[:2], -1),
        int(table[:, request.iter_warmup :, 1].sum()),
        int((table[:, :, 0] + EVALUATIONS_PER_TRANSITION).sum()),
        seconds,
        "CmdStan's NUTS",
    )


def pathfinder(instance: Instance, recipe: Recipe, seed: int, draws: int) -> Chains:
    model, layout = cmdstan_model(recipe.program, generated=False), instance.layout
    per_path = max(draws, ELBO_DRAWS)
    with _workspace(recipe, "Pathfinder") as shared:
        began = perf_counter()
        fit = model.pathfinder(
            seed=recipe.seed if _random_data(recipe.program) else seed,
            draws=draws,
            num_paths=PATHS,
            num_single_draws=per_path,
            num_elbo_draws=ELBO_DRAWS,
            **shared,
        )
        seconds = perf_counter() - began
        wanted = list(layout.headers[: layout.parameter_count])
        rows = read_csv(files_of(fit, "csv")[0], wanted)[0]
        console = Path(files_of(fit, "stdout")[0]).read_text(errors="replace")
    # Each path reports its search. Its draws then need densities, except those of its ELBO.
    searches = [int(count) for count in re.findall(r"Best Iter.* evaluations: \((\d+)\)", console)]
    evaluations = sum(searches) + len(searches) * (per_path - ELBO_DRAWS)
    points = to_points(instance, rows, seed)
    points = points[np.isfinite(points).all(axis=1)]
    if not searches or len(points) == 0:
        raise ProgramError(f"CmdStan's Pathfinder failed: {console[-LOG_TAIL:]}")
    return _chains(points[None], 0, evaluations, seconds, "CmdStan's Pathfinder")
