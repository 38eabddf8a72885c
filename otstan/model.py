"""`otstan.Model`: the face of `otstan.fit` for scripts that were written for `CmdStanModel`."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from otstan import api
from otstan.draws import Draws, record_of
from otstan.errors import ArgumentError
from otstan.io import exports
from otstan.io.files import PathLike, writable_folder
from otstan.keywords import IDLE, REFUSED, KeywordError, unknown
from otstan.options import checked_seed, whole_number
from otstan.result import Fit, posterior_of
from otstan.stan import Program, check_syntax

# cmdstanpy's defaults.
CHAINS, ITERATIONS, TIME_FORMAT = 4, 1000, "%Y%m%d%H%M%S"
# These say how CmdStan is to compile, which changes no density.
BUILD_KEYWORDS = frozenset(
    "force_compile compile cpp_options multithreading stanc_optimizations model_name".split()
)
FIT_KEYWORDS = frozenset(inspect.signature(api.fit).parameters) - {"model", "include_paths"}


class Model:
    """A Stan program, with the methods of `cmdstanpy.CmdStanModel` that make draws."""

    def __init__(
        self,
        stan_file: PathLike | None = None,
        exe_file: PathLike | None = None,
        *,
        stanc_options: Mapping[str, Any] | None = None,
        user_header: PathLike | None = None,
        **keywords: Any,
    ) -> None:
        _check_keywords("otstan.Model", keywords, BUILD_KEYWORDS)
        if not isinstance(stan_file, str | os.PathLike):
            unused = "" if exe_file is None else " It cannot run a compiled exe_file."
            raise ArgumentError(f"otstan.Model needs stan_file=, the path of a program.{unused}")
        if user_header:
            raise KeywordError(
                "user_header is not supported. Build the program as a bridgestan.StanModel, and "
                "pass that to otstan.fit."
            )
        folders = (stanc_options or {}).get("include-paths")
        self.program = Program.read(
            stan_file, folders.split(",") if isinstance(folders, str) else folders
        )
        check_syntax(self.program)
        self.name, self.stan_file = self.program.name, os.path.abspath(self.program.path)

    def __repr__(self) -> str:
        return f"otstan.Model(stan_file={self.stan_file!r})"

    def code(self) -> str:
        """The program's text."""
        return self.program.source

    def exe_info(self) -> dict[str, str]:
        """The settings of CmdStan's executable: none, since none is built."""
        return {}

    def sample(
        self,
        data: Any = None,
        chains: int | None = None,
        *,
        iter_sampling: int | None = None,
        thin: int | None = None,
        seed: int | list[int] | None = None,
        inits: Any = None,
        parallel_chains: int | None = None,
        threads_per_chain: int | None = None,
        show_progress: bool = True,
        output_dir: PathLike | None = None,
        **keywords: Any,
    ) -> Fit:
        """A `Fit` of chains × iter_sampling / thin draws, laid out as that many chains.

        Keywords that only tune NUTS are ignored. Those of `otstan.fit` are passed on to it.
        """
        if not self.program.declarations("parameters"):
            keywords.pop("fixed_param", None)
        _check_keywords("Model.sample", keywords, FIT_KEYWORDS | IDLE)
        if "draws" in keywords:
            raise KeywordError("Model.sample takes chains= and iter_sampling=, not draws=.")
        chains = _count("chains", chains, CHAINS)
        length = _count("iter_sampling", iter_sampling, ITERATIONS) / _count("thin", thin, 1)
        threads = None
        if parallel_chains is not None or threads_per_chain is not None:
            parallel = _count("parallel_chains", parallel_chains, min(chains, os.cpu_count() or 1))
            threads = parallel * _count("threads_per_chain", threads_per_chain, 1)
        if output_dir is not None:
            writable_folder(output_dir)
        translated = {
            "draws": chains * math.ceil(length),
            "seed": _one_seed(seed),
            # A number is the radius of NUTS's random starts. The search has its own.
            "inits": None if isinstance(inits, Real) else inits,
            "threads": threads,
            "progress": show_progress,
        }
        own = {name: value for name, value in keywords.items() if name in FIT_KEYWORDS}
        posterior = posterior_of(api.fit(self.program, data, **translated | own))
        fit = Fit(replace(posterior, chains=chains))
        _write(fit, output_dir, keywords)
        return fit

    def generate_quantities(
        self,
        data: Any = None,
        previous_fit: Draws | None = None,
        seed: int | None = None,
        *,
        gq_output_dir: PathLike | None = None,
        **keywords: Any,
    ) -> Draws:
        """This program's generated quantities at the draws of `previous_fit`."""
        # cmdstanpy 1 also takes the fit by this name.
        earlier = keywords.pop("mcmc_sample", None)
        previous_fit = earlier if previous_fit is None else previous_fit
        _check_keywords("Model.generate_quantities", keywords, IDLE)
        if not isinstance(previous_fit, Draws):
            raise ArgumentError(
                "previous_fit must be a result of otstan, such as that of Model.sample or "
                f"otstan.load, but a {type(previous_fit).__name__} came."
            )
        if gq_output_dir is not None:
            writable_folder(gq_output_dir)
        draws = previous_fit.generate_quantities(self.program, data=data, seed=seed)
        _write(draws, gq_output_dir, keywords)
        return draws


def _check_keywords(function: str, keywords: Mapping[str, Any], known: Collection[str]) -> None:
    for name, value in keywords.items():
        if name in REFUSED:
            if value:
                raise KeywordError(f"{function} does not support {name}={value!r}. {REFUSED[name]}")
        elif name not in known:
            raise unknown(function, name, [*known, *inspect.signature(Model.sample).parameters])


def _count(name: str, value: Any, default: int) -> int:
    return default if value is None else whole_number(name, value)


def _one_seed(seed: Any) -> Any:
    """cmdstanpy takes a seed for each chain. A change in any of them changes the draws."""
    if not isinstance(seed, list | tuple) or not seed:
        return seed
    return int(np.random.SeedSequence([checked_seed(one) for one in seed]).generate_state(1)[0])


def _write(draws: Draws, folder: PathLike | None, keywords: Mapping[str, Any]) -> None:
    """As in cmdstanpy the names hold the time, so that a script can be run again."""
    if folder is not None:
        stamp = datetime.now().strftime(keywords.get("time_fmt") or TIME_FORMAT)
        exports.save_new_chains(record_of(draws), folder, stamp)
