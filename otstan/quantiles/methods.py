"""The center-outward methods of `Fit`."""


class CenterOutward:
    """Ranks, regions, intervals, p-values and their plots."""
