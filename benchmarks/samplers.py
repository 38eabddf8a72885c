"""Every peer behind one call, with its default settings: (problem, seed, threads) to a `Run`."""

import json
import re
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import stanli
import torch

from otstan.stan import Program, cmdstan_model, compiled, open_model
from otstan.stan.draws import files_of
from otstan.stan.request import EVALUATIONS_PER_TRANSITION

CHAINS, WARM_UP, DRAWS = 4, 1000, 1000


@dataclass(frozen=True)
class Problem:
    program: Path
    data: Path | None


@dataclass(frozen=True)
class Run:
    names: list[str]
    draws: np.ndarray
    """(chains, draws, names), on the constrained scale."""
    seconds: float
    evaluations: int | None
    sampling_seconds: float | None = None
    """With `sampling_evaluations`, the part of the cost that grows with a chain's length."""
    sampling_evaluations: int | None = None


def _bracketed(names) -> list[str]:
    """`B.1.2` as `B[1,2]`."""
    indices = re.compile(r"\.([\d.]+)$")
    return [indices.sub(lambda match: f"[{match[1].replace('.', ',')}]", name) for name in names]


def _gradients(leapfrogs: np.ndarray) -> tuple[int, int]:
    """All of Stan's gradients, and those after warm-up, from (chains, transitions) steps."""
    counts = leapfrogs + EVALUATIONS_PER_TRANSITION
    return int(counts.sum()), int(counts[:, WARM_UP:].sum())


def _data(problem: Problem) -> str | None:
    return str(problem.data) if problem.data else None


def cmdstan_nuts(problem: Problem, seed: int, threads: int, draws: int = DRAWS) -> Run:
    import cmdstanpy

    model, parallel = cmdstan_model(Program.read(problem.program)), min(threads, CHAINS)
    with cmdstanpy.disable_logging():
        began = perf_counter()
        fit = model.sample(
            _data(problem),
            chains=CHAINS,
            parallel_chains=parallel,
            iter_sampling=draws,
            seed=seed,
            save_warmup=True,
            show_progress=False,
            output_dir=tempfile.mkdtemp(),
        )
        values = fit.draws(inc_warmup=True).swapaxes(0, 1)
        seconds = perf_counter() - began
    names = list(fit.column_names)
    total, sampling = _gradients(values[:, :, names.index("n_leapfrog__")])
    reports = (Path(path).read_text() for path in files_of(fit, "csv"))
    # Without its leading space, the pattern takes quadratic time on a wide row of draws.
    clock = sum(float(re.search(r" (\S+) seconds \(Sampling\)", text)[1]) for text in reports)
    return Run(names, values[:, WARM_UP:], seconds, total, clock / parallel, sampling)


def embedded_nuts(problem: Problem, seed: int, threads: int, draws: int = DRAWS) -> Run:
    compiled_program = stanli.stan_to_mir(Program.read(problem.program).text)
    began = perf_counter()
    model = stanli.Model(mir=compiled_program, data=_data(problem), seed=seed)
    loaded = perf_counter()
    fit = model.sample(
        chains=CHAINS,
        parallel_chains=min(threads, CHAINS),
        samples=draws,
        seed=seed,
        save_warmup=True,
        refresh=0,
    )
    ended = perf_counter()
    leapfrogs = fit.sampler_stats[:, :, stanli.SAMPLER_COLUMNS.index("n_leapfrog__")]
    total, sampling = _gradients(leapfrogs)
    clock = (ended - loaded) * sampling / total
    names, values = _bracketed(fit.names), fit.draws()[:, WARM_UP:]
    return Run(names, values, ended - began, total, clock, sampling)


def _nutpie(model, seed: int, threads: int, low_rank: bool, draws: int):
    import nutpie

    return nutpie.sample(
        model,
        draws=draws,
        chains=CHAINS,
        cores=min(threads, CHAINS),
        seed=seed,
        progress_bar=False,
        low_rank_modified_mass_matrix=low_rank,
    )


def _nutpie_run(model, seed: int, threads: int, low_rank: bool, loading: float, read) -> Run:
    """nutpie reports no time for its warm-up, so a second run with one draw measures it."""
    began = perf_counter()
    trace = _nutpie(model, seed, threads, low_rank, DRAWS)
    names, values = read(trace.posterior)
    seconds = perf_counter() - began
    began = perf_counter()
    _nutpie(model, seed, threads, low_rank, 1)
    sampling = int(trace.sample_stats["n_steps"].sum())
    total = sampling + int(trace.warmup_sample_stats["n_steps"].sum())
    clock = max(seconds - (perf_counter() - began), 0.0)
    return Run(names, values, loading + seconds, total, clock, sampling)


def nutpie_python(problem: Problem, seed: int, threads: int, *, low_rank: bool) -> Run:
    """nutpie on otstan's engine. Each gradient passes through Python, which slows it."""
    from nutpie.compiled_pyfunc import from_pyfunc

    began = perf_counter()
    density = open_model(problem.program, problem.data, threads=threads, seed=seed)
    engine, dim = density._instance.without_generated.model, density.dim

    def gradient(x):
        try:
            return engine.log_density_gradient(x)
        except RuntimeError:
            return -np.inf, np.zeros(dim)

    def read(posterior):
        points = torch.from_numpy(posterior["x"].to_numpy().reshape(-1, dim))
        return density.layout.columns, density.outputs(points, seed).reshape(CHAINS, DRAWS, -1)

    def expand(x):
        return {"x": x.copy()}

    model = from_pyfunc(
        dim, lambda: gradient, lambda *_: expand, [np.dtype(float)], [(dim,)], ["x"]
    )
    return _nutpie_run(model, seed, threads, low_rank, perf_counter() - began, read)


def nutpie_compiled(problem: Problem, seed: int, threads: int, *, low_rank: bool) -> Run:
    """nutpie as its users run it, on BridgeStan's build of the program."""
    from nutpie import _lib
    from nutpie.compile_stan import CompiledStanModel

    # nutpie.compile_stan_model would build the program again for every run.
    text = Program.read(problem.program).text
    library = _lib.StanLibrary(compiled.library(text))
    began = perf_counter()
    model = CompiledStanModel(
        code=text, library=library, dims={}, _coords={}, model=None, data=None
    ).with_data(seed=seed, **(json.loads(problem.data.read_text()) if problem.data else {}))

    def read(posterior):
        names = [
            f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
            for name, variable in posterior.items()
            for index in np.ndindex(variable.shape[2:])
        ]
        blocks = [block.to_numpy().reshape(CHAINS, DRAWS, -1) for block in posterior.values()]
        return names, np.concatenate(blocks, axis=2)

    return _nutpie_run(model, seed, threads, low_rank, perf_counter() - began, read)


def pathfinder(problem: Problem, seed: int, threads: int) -> Run:
    """CmdStan's Pathfinder if CmdStan is installed, and otherwise the embedded engine's."""
    density = open_model(problem.program, problem.data, threads=threads, seed=seed)
    chains = density.pathfinder(seed, CHAINS * DRAWS)
    values = density.outputs(torch.from_numpy(chains.points[0]), seed)
    return Run(density.layout.columns, values[None], chains.seconds, chains.evaluations)


def advi(problem: Problem, seed: int, threads: int) -> Run:
    """CmdStan's full-rank ADVI, which does not report its evaluations."""
    import cmdstanpy

    model = cmdstan_model(Program.read(problem.program))
    with cmdstanpy.disable_logging():
        began = perf_counter()
        fit = model.variational(
            _data(problem),
            algorithm="fullrank",
            draws=CHAINS * DRAWS,
            seed=seed,
            require_converged=False,
            output_dir=tempfile.mkdtemp(),
        )
        values = fit.variational_sample
    return Run(list(fit.column_names), values[None], perf_counter() - began, None)


PEERS = {
    "cmdstan": cmdstan_nuts,
    "embedded": embedded_nuts,
    "nutpie_diagonal": partial(nutpie_python, low_rank=False),
    "nutpie_low_rank": partial(nutpie_python, low_rank=True),
    "compiled_diagonal": partial(nutpie_compiled, low_rank=False),
    "compiled_low_rank": partial(nutpie_compiled, low_rank=True),
    "pathfinder": pathfinder,
    "advi": advi,
}


def smallest_bulk_ess(draws: np.ndarray) -> float:
    """Over the columns of (chains, draws, columns), by ArviZ, which shares no code with otstan."""
    import arviz

    return float(np.nanmin([arviz.ess(column) for column in np.moveaxis(draws, 2, 0)]))
