"""Posterior draws for Stan models from one convex optimal-transport map."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from otstan.errors import OtstanError, OtstanWarning

if TYPE_CHECKING:
    from otstan.api import fit
    from otstan.comparison import compare
    from otstan.discrete import Labels, Nominal, Ordinal
    from otstan.draws import Draws
    from otstan.loading import load
    from otstan.model import Model
    from otstan.options import Convex
    from otstan.result import Fit
    from otstan.targets.torch_target import Target

__version__ = "0.1.0"
__all__ = [
    "Convex",
    "Draws",
    "Fit",
    "Labels",
    "Model",
    "Nominal",
    "Ordinal",
    "OtstanError",
    "OtstanWarning",
    "Target",
    "compare",
    "fit",
    "load",
]

# Names load on first use, so that `otstan --help` does not wait for torch.
_HOMES = {
    "Convex": "options",
    "Draws": "draws",
    "Fit": "result",
    "Model": "model",
    "Target": "targets.torch_target",
    "Labels": "discrete",
    "Nominal": "discrete",
    "Ordinal": "discrete",
    "compare": "comparison",
    "fit": "api",
    "load": "loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'otstan' has no attribute {name!r}")
    return getattr(import_module(f"otstan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
