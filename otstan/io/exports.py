"""Draws for other tools: by chain, for xarray and ArviZ, as Stan CSV, and as starts for NUTS."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otstan import __version__
from otstan.errors import warn
from otstan.io import labelled, stan_csv
from otstan.io.files import FileError, PathLike, as_path
from otstan.options import checked_seed, whole_number
from otstan.posterior import Drawn

# Independent draws are dealt into Stan's usual number of chains, which other tools expect.
USUAL_CHAINS = 4


def chain_count(drawn: Drawn) -> int:
    sample = drawn.sample
    independent = sample.diagnosis.method != "mcmc"
    count = USUAL_CHAINS if independent else sample.chains
    # ArviZ takes more chains than draws for a transposed array.
    return count if len(sample.values) % count == 0 and len(sample.values) >= count**2 else 1


def draws(drawn: Drawn, *, concat_chains: bool = False) -> NDArray[np.float64]:
    """The columns of `column_names`, as (draws, chains, columns) or (all draws, columns)."""
    table = np.column_stack([drawn.lp, drawn.sample.values])
    if concat_chains:
        return table
    return table.reshape(chain_count(drawn), -1, table.shape[1]).swapaxes(0, 1)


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
    tables = [draws(drawn, concat_chains=True)]
    layout, diagnosis = drawn.layout, drawn.diagnosis
    stan_csv.write_chains([as_path(path)], tables, layout, _model_name(drawn), diagnosis)


def save_output_files(drawn: Drawn, dir: PathLike | None = None) -> list[str]:
    """Write one Stan CSV file for each chain, and return their paths. None is replaced."""
    folder, model = as_path("." if dir is None else dir), _model_name(drawn)
    paths = [folder / f"{model}_{chain + 1}.csv" for chain in range(chain_count(drawn))]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Chains left by another run would be read as part of this one.
        earlier = sorted(folder.glob(f"{model}_[0-9]*.csv"))
    except OSError as error:
        raise FileError(f"Cannot write in '{folder}': {error.strerror}.") from None
    if earlier:
        raise FileError(f"'{earlier[0]}' exists already. Choose another folder.")
    tables = list(draws(drawn).swapaxes(0, 1))
    stan_csv.write_chains(paths, tables, drawn.layout, model, drawn.diagnosis)
    return [str(path) for path in paths]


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
    return getattr(drawn.density, "wrapped", drawn.density)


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
