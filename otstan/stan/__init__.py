"""Stan programs as targets. No other package imports bridgestan, stanli or cmdstanpy."""

from otstan.stan.cmdstan import cmdstan_model
from otstan.stan.data import check_data
from otstan.stan.density import StanDensity, open_model
from otstan.stan.doctor import engine_report, install_compiled
from otstan.stan.options import check_nuts_options
from otstan.stan.program import Program
from otstan.stan.reader import read_data
from otstan.stan.syntax import Declaration

__all__ = [
    "Declaration",
    "Program",
    "StanDensity",
    "check_data",
    "check_nuts_options",
    "cmdstan_model",
    "engine_report",
    "install_compiled",
    "open_model",
    "read_data",
]
