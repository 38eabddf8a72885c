"""otstan beside NUTS, on the user's own model."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from otstan.comparison.run import compare

__all__ = ["compare"]


def __getattr__(name: str) -> Any:
    # The distances need only NumPy, and whoever imports them should not wait for torch.
    if name != "compare":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from otstan.comparison.run import compare

    return compare
