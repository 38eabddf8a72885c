"""The methods by which draws and fits leave otstan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from otstan import __version__
from otstan.errors import ArgumentError, warn
from otstan.io import display, labelled, stan_csv
from otstan.io.files import FileError, PathLike, as_path
from otstan.options import checked_seed, whole_number

if TYPE_CHECKING:
    from otstan.draws import Draws
    from otstan.result import Fit
    from otstan.targets.density import Density
    from otstan.trust.sample import Sample

# Independent draws are dealt into Stan's usual number of chains, which other tools expect.
USUAL_CHAINS = 4


class Exports:
    """Of any set of draws."""

    _density: Density
    _sample: Sample

    @property
    def chains(self) -> int:
        """How many chains the exports have. Only MCMC draws come from real ones."""
        sample = self._sample
        independent = sample.diagnosis.method != "mcmc"
        count = USUAL_CHAINS if independent else sample.chains
        # ArviZ takes more chains than draws for a transposed array.
        return count if len(sample.values) % count == 0 and len(sample.values) >= count**2 else 1

    def draws(self, *, concat_chains: bool = False) -> NDArray[np.float64]:
        """The columns of `column_names`, as (draws, chains, columns) or (all draws, columns)."""
        table = np.column_stack([cast("Draws", self)._log_density(), self._sample.values])
        if concat_chains:
            return table
        return table.reshape(self.chains, -1, table.shape[1]).swapaxes(0, 1)

    def draws_xr(self, vars: str | Iterable[str] | None = None) -> Any:
        """An `xarray.Dataset` of the variables, by chain and draw."""
        layout, values = self._density.layout, self._sample.values
        names = layout.variables if vars is None else [vars] if isinstance(vars, str) else vars
        arrays = labelled.by_chain(layout, values, self.chains, names)
        return labelled.dataset(arrays, self.chains, len(values) // self.chains, self._attrs())

    def to_arviz(
        self,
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
        layout, sample = self._density.layout, self._sample
        if log_likelihood is None or isinstance(log_likelihood, bool):
            found = log_likelihood is None and "log_lik" in layout.variables
            log_likelihood = "log_lik" if log_likelihood or found else None
        roles = {
            "log_likelihood": log_likelihood,
            "posterior_predictive": posterior_predictive,
            "predictions": predictions,
        }
        groups = labelled.draw_groups(layout, sample.values, self.chains, roles)
        lp = cast("Draws", self)._log_density()
        groups["sample_stats"] = {"lp": lp.reshape(self.chains, -1).copy()}
        data = getattr(self._stan(), "data", {})
        for role, chosen in (("observed_data", observed_data), ("constant_data", constant_data)):
            groups[role] = labelled.data_group(role, chosen, data)
        if sample.diagnosis.verdict == "unreliable":
            warn("These draws are unreliable, whatever ArviZ's R-hat and ESS say of them.")
        return labelled.inference_data(groups, coords, dims, self._attrs())

    def to_csv(self, path: PathLike) -> None:
        """Write all draws as one Stan CSV file, and `NAME_config.json` beside `NAME.csv`."""
        tables = [self.draws(concat_chains=True)]
        layout, diagnosis = self._density.layout, self._sample.diagnosis
        stan_csv.write_chains([as_path(path)], tables, layout, self._model_name(), diagnosis)

    def save_output_files(self, dir: PathLike | None = None) -> list[str]:
        """Write one Stan CSV file for each chain, and return their paths. None is replaced."""
        folder, model = as_path("." if dir is None else dir), self._model_name()
        paths = [folder / f"{model}_{chain + 1}.csv" for chain in range(self.chains)]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Chains left by another run would be read as part of this one.
            earlier = sorted(folder.glob(f"{model}_[0-9]*.csv"))
        except OSError as error:
            raise FileError(f"Cannot write in '{folder}': {error.strerror}.") from None
        if earlier:
            raise FileError(f"'{earlier[0]}' exists already. Choose another folder.")
        tables = list(self.draws().swapaxes(0, 1))
        stan_csv.write_chains(paths, tables, self._density.layout, model, self._sample.diagnosis)
        return [str(path) for path in paths]

    # The name that cmdstanpy had before version 2.
    save_csvfiles = save_output_files

    def create_inits(
        self, *, chains: int = 4, seed: int | None = None
    ) -> list[dict[str, Any]] | dict[str, Any]:
        """Draws of the parameters, for cmdstanpy's `inits=`. One chain gives a bare mapping."""
        layout, values = self._density.layout, self._sample.values
        chains = whole_number("chains", chains)
        generator = np.random.default_rng(checked_seed(0 if seed is None else seed))
        rows = values[generator.choice(len(values), chains, replace=chains > len(values))]
        variables = {name: layout.extract(rows, name) for name in layout.parameters}
        inits = [{name: array[k] for name, array in variables.items()} for k in range(chains)]
        return inits[0] if chains == 1 else inits

    def __repr__(self) -> str:
        return display.as_text(cast("Draws", self))

    def _repr_html_(self) -> str:
        return display.as_html(cast("Draws", self))

    # Hidden from type checkers, which would otherwise accept any misspelt attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NDArray[Any]:
            """`fit.beta` is `fit.stan_variable("beta")`, as in cmdstanpy."""
            # Unpickling asks for attributes before there is a density.
            if "_density" in vars(self) and not hasattr(type(self), name):
                layout = self._density.layout
                if name in layout.variables or name in dict(layout.empty):
                    return self.stan_variable(name)
            return object.__getattribute__(self, name)

    def _stan(self) -> Any:
        """The density that holds the program and its data, if any does."""
        return getattr(self._density, "wrapped", self._density)

    def _model_name(self) -> str:
        program = getattr(self._stan(), "program", None)
        return stan_csv.safe_name(program.name if program else "model")

    def _attrs(self) -> dict[str, str]:
        diagnosis = self._sample.diagnosis
        return {
            "inference_library": "otstan",
            "inference_library_version": __version__,
            "model": self._model_name(),
            "verdict": diagnosis.verdict,
            "method": diagnosis.method,
        }


class Saving:
    """Of a whole fit."""

    def save(self, path: PathLike) -> None:
        """Write one file with the map, draws, verdict, program and data, for `otstan.load`."""
        from otstan.io.saved import save

        save(cast("Fit", self), path)

    def inv_metric(self, *, dense: bool = False) -> NDArray[np.float64]:
        """Posterior variances on the unconstrained scale, for cmdstanpy's `inv_metric=`.

        `dense` gives the covariance matrix. With several modes, it is that within a mode.
        """
        from otstan.io.metric import inverse_metric
        from otstan.trust.sampler import Sampler

        fit = cast("Fit", self)
        if hasattr(fit._density, "wrapped") or not isinstance(fit._sampler, Sampler):
            raise ArgumentError("NUTS cannot sample discrete parameters, so there is no metric.")
        return inverse_metric(fit._sampler, fit._sample.points, dense=dense)
