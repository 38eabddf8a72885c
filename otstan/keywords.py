"""What becomes of each keyword of cmdstanpy's `sample`, and what to say of one that is wrong."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from otstan.errors import ArgumentError

P = ParamSpec("P")
T = TypeVar("T")

# These have a meaning here, under another name.
_TOTAL = "draws=, the total number of draws (4000 for chains=4, iter_sampling=1000)"
RENAMED = {
    **dict.fromkeys(["chains", "iter_sampling", "thin"], _TOTAL),
    **dict.fromkeys(["parallel_chains", "threads_per_chain"], "threads="),
    "show_progress": "progress=",
    "output_dir": "fit.save_output_files(folder) after the fit",
    "stan_file": "the program's path as the first argument",
}
# These tune NUTS, or CmdStan's processes and files. None changes what is being sampled.
IDLE = frozenset(
    """iter_warmup max_treedepth metric inv_metric step_size adapt_engaged adapt_delta
    adapt_init_phase adapt_metric_window adapt_step_size chain_ids sig_figs show_console refresh
    time_fmt force_one_process_per_chain""".split()
)
# These ask for something that otstan does not do, unless they are left off.
REFUSED = {
    "save_warmup": "There is no warm-up to save.",
    "save_diagnostics": "There are no trajectories of NUTS to save.",
    "save_latent_dynamics": "There are no trajectories of NUTS to save.",
    "save_profile": "Only CmdStan writes the timings of `profile` blocks.",
    "timeout": "A fit is limited by max_evaluations=, so that a seed repeats it on any clock.",
    "fixed_param": "A program with no parameters needs no keyword, and no other is held fixed.",
}


class KeywordError(ArgumentError, TypeError):
    """A function was given a keyword that it does not take."""


def unknown(function: str, name: str, known: Iterable[str]) -> KeywordError:
    close = difflib.get_close_matches(name, list(known), n=1)
    hint = f" Did you mean {close[0]}=?" if close else ""
    return KeywordError(f"{function} has no keyword '{name}'.{hint}")


def explaining_keywords(fit: Callable[P, T]) -> Callable[P, T]:
    """`otstan.fit`, with advice in place of Python's bare error for a keyword that it lacks."""
    known = inspect.signature(fit).parameters

    @wraps(fit)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        strange = [name for name in keywords if name not in known]
        if foreign := [name for name in strange if _advice(name)]:
            advice = " ".join(dict.fromkeys(map(_advice, foreign)))
            raise KeywordError(
                f"otstan.fit does not take cmdstanpy's {', '.join(foreign)}. {advice} To keep "
                "cmdstanpy's keywords, call otstan.Model(stan_file=…).sample(…)."
            )
        if strange:
            raise unknown("otstan.fit", strange[0], known)
        return fit(*arguments, **keywords)

    return checked


def _advice(name: str) -> str:
    if name in RENAMED:
        return f"Write {RENAMED[name]}."
    if name in IDLE:
        return "Leave out what tunes NUTS or CmdStan, or pass options of NUTS as nuts={…}."
    return REFUSED.get(name, "")
