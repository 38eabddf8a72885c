"""Draws for other tools: by chain, for xarray and ArviZ, as Stan CSV, and as starts for NUTS."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import stanio
from numpy.typing import NDArray

from otstan import __version__
from otstan.errors import warn
from otstan.io import labelled, stan_csv
from otstan.io.files import FileError, PathLike, as_path, writable_folder
from otstan.options import checked_seed, whole_number
from otstan.posterior import Drawn, Posterior

# Independent draws are dealt into Stan's usual number of chains, which other tools expect.
USUAL_CHAINS = 4


def chain_count(drawn: Drawn) -> int:
    if drawn.chains is not None:
        return drawn.chains
    sample = drawn.sample
    independent = sample.diagnosis.method != "mcmc"
    count = USUAL_CHAINS if independent else sample.chains
    # ArviZ takes more chains than draws for a transposed array.
    return count if len(sample.values) % count == 0 and len(sample.values) >= count**2 else 1


def draws(
    drawn: Drawn, *, inc_warmup: bool = False, concat_chains: bool = False
) -> NDArray[np.float64]:
    """The columns of `column_names`, as (draws, chains, columns) or (all draws, columns).

    There is no warm-up, so cmdstanpy's `inc_warmup` adds nothing.
    """
    table = np.column_stack([drawn.lp, drawn.sample.values])
    if concat_chains:
        return table
    return table.reshape(chain_count(drawn), -1, table.shape[1]).swapaxes(0, 1)


def method_variables(drawn: Drawn) -> dict[str, NDArray[np.float64]]:
    """`lp__` as (draws, chains). The other columns of this name in cmdstanpy belong to NUTS."""
    return {"lp__": drawn.lp.reshape(chain_count(drawn), -1).T.copy()}


@dataclass(frozen=True)
class Metadata:
    """What the columns hold and how they were made, by cmdstanpy's names."""

    stan_vars: dict[str, Any]
    method_vars: dict[str, Any]
    cmdstan_config: dict[str, Any]


def metadata(drawn: Drawn) -> Metadata:
    """Each variable's shape and its place in `column_names`, the program's name and the seed."""
    variables = stanio.parse_header(",".join(["lp__", *drawn.layout.headers]))
    config = {"model": f"{_model_name(drawn)}_model", "num_chains": chain_count(drawn)}
    if isinstance(drawn, Posterior):
        config["seed"] = drawn.provenance.seed
    own = {"lp__": variables.pop("lp__")}
    return Metadata(variables, own, config)


def draws_xr(drawn: Drawn, vars: str | Iterable[str] | None = None) -> Any:
    """An `xarray.Dataset` of the variables, by chain and draw."""
    layout, values, chains = drawn.layout, drawn.sample.values, chain_count(drawn)
    names = layout.variables if vars is None else [vars] if isinstance(vars, str) else vars
    arrays = labelled.by_chain(layout, values, chains, names)
    return labelled.dataset(arrays, chains, len(values) // chains, _attrs(drawn))


def to_arviz(
    drawn: Drawn,
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    log_likelihood: labelled.Names | bool = None,
    posterior_predictive: labelled.Names = None,
    predictions: labelled.Names = None,
    observed_data: Any = None,
    constant_data: Any = None,
) -> Any:
    """The draws for ArviZ, with the keywords of `arviz.from_cmdstanpy`.

    A variable `log_lik` is taken as the log likelihood, unless `log_likelihood` is False or
    names another. The data keywords take arrays by name, or names from the program's data.
    """
    layout, sample = drawn.layout, drawn.sample
    if log_likelihood is None or isinstance(log_likelihood, bool):
        found = log_likelihood is None and "log_lik" in layout.variables
        log_likelihood = "log_lik" if log_likelihood or found else None
    roles = {
        "log_likelihood": log_likelihood,
        "posterior_predictive": posterior_predictive,
        "predictions": predictions,
    }
    groups = labelled.draw_groups(layout, sample.values, chain_count(drawn), roles)
    groups["sample_stats"] = {"lp": drawn.lp.reshape(chain_count(drawn), -1).copy()}
    data = getattr(_stan(drawn), "data", {})
    for role, chosen in (("observed_data", observed_data), ("constant_data", constant_data)):
        groups[role] = labelled.data_group(role, chosen, data)
    if sample.diagnosis.verdict == "unreliable":
        warn("These draws are unreliable, whatever ArviZ's R-hat and ESS say of them.")
    return labelled.inference_data(groups, coords, dims, _attrs(drawn))


def to_csv(drawn: Drawn, path: PathLike) -> None:
    """Write all draws as one Stan CSV file, and `NAME_config.json` beside `NAME.csv`."""
    _write_csv(drawn, [as_path(path)])


def save_output_files(drawn: Drawn, dir: PathLike | None = None) -> list[str]:
    """Write one Stan CSV file for each chain, and return their paths. None is replaced."""
    folder, model = writable_folder("." if dir is None else dir), _model_name(drawn)
    # Chains left by another run would be read as part of this one.
    if earlier := _chains_in(folder, model):
        raise FileError(f"'{earlier[0]}' exists already. Choose another folder.")
    return _save_chains(drawn, folder, model)


def save_new_chains(drawn: Drawn, dir: PathLike, stamp: str) -> list[str]:
    """As `save_output_files`, under stamped names that no other run in the folder has."""
    folder, stem = writable_folder(dir), stan_csv.safe_name(f"{_model_name(drawn)}-{stamp}")
    stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return _save_chains(drawn, folder, next(s for s in stems if not _chains_in(folder, s)))


def _chains_in(folder: Path, stem: str) -> list[Path]:
    return sorted(folder.glob(f"{stem}_[0-9]*.csv"))


def _save_chains(drawn: Drawn, folder: Path, stem: str) -> list[str]:
    paths = [folder / f"{stem}_{number + 1}.csv" for number in range(chain_count(drawn))]
    _write_csv(drawn, paths)
    return [str(path) for path in paths]


def _write_csv(drawn: Drawn, paths: list[Path]) -> None:
    lps, values = (np.split(array, len(paths)) for array in (drawn.lp, drawn.sample.values))
    chains = list(zip(lps, values, strict=True))
    stan_csv.write_chains(paths, chains, drawn.layout, _model_name(drawn), drawn.diagnosis)


def create_inits(
    drawn: Drawn, *, chains: int = 4, seed: int | None = None
) -> list[dict[str, Any]] | dict[str, Any]:
    """Draws of the parameters, for cmdstanpy's `inits=`. One chain gives a bare mapping."""
    layout, values = drawn.layout, drawn.sample.values
    chains = whole_number("chains", chains)
    generator = np.random.default_rng(checked_seed(0 if seed is None else seed))
    rows = values[generator.choice(len(values), chains, replace=chains > len(values))]
    variables = {name: layout.extract(rows, name) for name in layout.parameters}
    inits = [{name: array[k] for name, array in variables.items()} for k in range(chains)]
    return inits[0] if chains == 1 else inits


def _stan(drawn: Drawn) -> Any:
    """The density that holds the program and its data, if any does."""
    return drawn.density.source


def _model_name(drawn: Drawn) -> str:
    program = getattr(_stan(drawn), "program", None)
    return stan_csv.safe_name(program.name if program else "model")


def _attrs(drawn: Drawn) -> dict[str, str]:
    diagnosis = drawn.diagnosis
    return {
        "inference_library": "otstan",
        "inference_library_version": __version__,
        "model": _model_name(drawn),
        "verdict": diagnosis.verdict,
        "method": diagnosis.method,
    }
