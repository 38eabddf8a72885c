"""Stan programs as targets. No other package imports bridgestan, stanli or cmdstanpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from otstan.stan.cmdstan import cmdstan_model
    from otstan.stan.compiler import check_syntax
    from otstan.stan.data import check_data
    from otstan.stan.density import StanDensity, open_model, program_of
    from otstan.stan.doctor import engine_report, install_compiled
    from otstan.stan.ocaml import start_compiler
    from otstan.stan.options import check_nuts_options
    from otstan.stan.program import Program
    from otstan.stan.reader import read_data, read_file, read_inits
    from otstan.stan.syntax import Declaration

__all__ = [
    "Declaration",
    "Program",
    "StanDensity",
    "check_data",
    "check_nuts_options",
    "check_syntax",
    "cmdstan_model",
    "engine_report",
    "install_compiled",
    "open_model",
    "program_of",
    "read_data",
    "read_file",
    "read_inits",
    "start_compiler",
]

# Names load on first use, so that a program and its data are checked without waiting for torch.
_HOMES = {
    "Declaration": "syntax",
    "Program": "program",
    "StanDensity": "density",
    "check_data": "data",
    "check_nuts_options": "options",
    "check_syntax": "compiler",
    "cmdstan_model": "cmdstan",
    "engine_report": "doctor",
    "install_compiled": "doctor",
    "open_model": "density",
    "program_of": "density",
    "read_data": "reader",
    "read_file": "reader",
    "read_inits": "reader",
    "start_compiler": "ocaml",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'otstan.stan' has no attribute {name!r}")
        return getattr(import_module(f"otstan.stan.{_HOMES[name]}"), name)
