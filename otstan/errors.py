"""The errors and warnings that otstan raises."""

import sys
import warnings
from pathlib import Path


class OtstanError(Exception):
    """Base of every error that a user can cause."""


class ProgramError(OtstanError):
    """The Stan program is missing, does not compile, or cannot run on the chosen engine."""


class DataError(OtstanError):
    """The data do not match the program's declarations."""


class ArgumentError(OtstanError, ValueError):
    """An argument has a value that otstan cannot use."""


class OtstanWarning(UserWarning):
    """Base of every warning that otstan gives."""


class BudgetExhausted(Exception):
    """The next batch would pass `max_evaluations`. The pipeline catches this; users never do."""


def warn(message: str) -> None:
    """Give an `OtstanWarning` that points at the caller's own line."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OtstanWarning, stacklevel=level)
