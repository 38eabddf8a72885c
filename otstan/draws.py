"""`Draws`: the user's face of a set of draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from otstan.checks.diagnosis import Diagnosis
from otstan.io import display, exports, tables
from otstan.posterior import Drawn, warn_about

P = ParamSpec("P")
T = TypeVar("T")

# What a script written for cmdstanpy may ask of a fit.
NUTS_ATTRIBUTES = ("divergences", "max_treedepths", "step_size", "metric", "metric_type")


def method(function: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """A function of a record as a method of its face, with the same signature and docstring."""

    @wraps(function)
    def bound(self: Draws, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return function(self._record, *arguments, **keywords)

    return bound


class Draws:
    """Draws of the parameters, transformed parameters and generated quantities."""

    def __init__(self, record: Drawn) -> None:
        # A public name would hide the Stan variable of that name.
        self._record = record

    def __len__(self) -> int:
        return len(self._record)

    @property
    def evaluations(self) -> int:
        """The calls to the log density or its gradient that making these draws took."""
        return self._record.evaluations

    @property
    def column_names(self) -> tuple[str, ...]:
        """The columns of `draws_pd`."""
        return ("lp__", *self._record.layout.columns)

    @property
    def chains(self) -> int:
        """How many chains the exports have. Only MCMC draws come from real ones."""
        return exports.chain_count(self._record)

    def diagnose(self) -> Diagnosis:
        """Whether to trust the draws, and why."""
        return self._record.diagnosis

    def generate_quantities(
        self, program: Any = None, *, data: Any = None, seed: int | None = None
    ) -> Draws:
        """Run a program's generated quantities at these draws, which keep their order and verdict.

        `program` is the fit's own by default. Another must declare parameters that the draws have,
        with the same shapes. Whatever `data` leaves out is taken from the fit's data.
        """
        from otstan.predictive.generate import generate

        drawn = generate(self._record, program, data, seed)
        warn_about(drawn)
        return Draws(drawn)

    metadata = property(method(exports.metadata))
    method_variables = method(exports.method_variables)
    summary = method(tables.summary)
    stan_variable = method(tables.stan_variable)
    stan_variables = method(tables.stan_variables)
    draws_pd = method(tables.draws_pd)
    probabilities = method(tables.probabilities)
    draws = method(exports.draws)
    draws_xr = method(exports.draws_xr)
    to_arviz = method(exports.to_arviz)
    to_csv = method(exports.to_csv)
    create_inits = method(exports.create_inits)
    # The second is the name that cmdstanpy had before version 2.
    save_output_files = save_csvfiles = method(exports.save_output_files)

    def __repr__(self) -> str:
        return display.as_text(self._record, type(self).__name__)

    def _repr_html_(self) -> str:
        return display.as_html(self._record, type(self).__name__)

    # Hidden from type checkers, which would otherwise accept any misspelt attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """`fit.beta` is `fit.stan_variable("beta")`, as in cmdstanpy."""
            # Unpickling asks for attributes before there is a record.
            if "_record" in vars(self) and not hasattr(type(self), name):
                layout = self._record.layout
                if name in layout.variables or name in dict(layout.empty):
                    return self.stan_variable(name)
                if name in NUTS_ATTRIBUTES:
                    raise AttributeError(
                        f"'{name}' describes a run of NUTS, and these draws are not one. Read "
                        "diagnose() to learn whether they can be trusted."
                    )
            return object.__getattribute__(self, name)


def record_of(draws: Draws) -> Drawn:
    return draws._record
