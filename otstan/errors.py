"""The errors and warnings that otstan raises."""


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
