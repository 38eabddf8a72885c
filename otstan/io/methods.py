"""The methods by which draws and fits leave otstan."""


class Exports:
    """Of any set of draws."""


class Saving:
    """Of a whole fit."""
