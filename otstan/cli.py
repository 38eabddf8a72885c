"""The `otstan` command. Each step imports what it needs, so that mistakes are reported at once."""

from __future__ import annotations

import json
import math
import os
import platform
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import otstan
from otstan import startup
from otstan.arguments import PLAIN_KEYWORDS, parser
from otstan.errors import OtstanError, OtstanWarning
from otstan.precheck import (
    check_counts,
    check_outputs,
    check_saved,
    checked_model,
    checked_program,
    inputs_of,
)
from otstan.startup import INTERRUPTED, INTERRUPTION

if TYPE_CHECKING:
    import pandas as pd

    from otstan.draws import Draws

# 141 is what a shell reports for SIGPIPE.
SUCCESS, BROKEN, BAD_INPUT, UNRELIABLE, CLOSED_PIPE = 0, 1, 2, 3, 141
# A longer table would push the first rows, the parameters, off a terminal's screen.
SHOWN_ROWS, MORE_ROWS = 60, "--vars or --json"
# Warnings that the printed report repeats.
IN_REPORT = "The draws are unreliable|.* is itself in doubt"


def main(argv: Sequence[str] | None = None) -> int:
    run = {
        "fit": _fit,
        "sample": _sample,
        "generate-quantities": _generate,
        "compare": _compare,
        "doctor": _doctor,
    }
    try:
        arguments = parser().parse_args(argv)
        check_counts(arguments)
        # In a log, a progress bar leaves a line for each of its updates.
        arguments.progress = getattr(arguments, "progress", False) and sys.stderr.isatty()
        # Whatever a library prints must not end up inside the JSON.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("always", OtstanWarning)
            warnings.showwarning = _show_warning
            if not getattr(arguments, "json", False):
                warnings.filterwarnings("ignore", IN_REPORT, OtstanWarning)
            report, status = run[arguments.command](arguments)
        encoding = sys.stdout.encoding or "utf-8"
        print(report.encode(encoding, "replace").decode(encoding), flush=True)
        return status
    except OtstanError as error:
        print(f"otstan: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("otstan: The memory ran out. Ask for fewer draws.", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print(INTERRUPTION, file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fit(arguments: Namespace) -> tuple[str, int]:
    check_outputs(inputs_of(arguments), arguments)
    program, data = checked_model(arguments)
    startup.load("api")
    fit = otstan.fit(program, data, **_keywords(arguments))
    _write(fit, arguments)
    return _report(fit, fit.seed, arguments)


def _sample(arguments: Namespace) -> tuple[str, int]:
    check_outputs([arguments.fit], arguments)
    check_saved(arguments.fit)
    startup.load("loading")
    from otstan.options import checked_seed

    fit = otstan.load(arguments.fit, threads=arguments.threads)
    keywords = _given(arguments, ["draws", "correct", "progress"])
    seed = checked_seed(arguments.seed)
    draws = fit.sample(seed=seed, **keywords)
    _write(draws, arguments)
    return _report(draws, seed, arguments)


def _generate(arguments: Namespace) -> tuple[str, int]:
    check_outputs([arguments.fit, arguments.model, arguments.data], arguments)
    check_saved(arguments.fit)
    program = None if arguments.model is None else checked_program(arguments)
    startup.load("loading")
    from otstan.options import checked_seed

    fit, seed = otstan.load(arguments.fit, threads=arguments.threads), checked_seed(arguments.seed)
    draws = fit.generate_quantities(program, data=arguments.data, seed=seed)
    _write(draws, arguments)
    return _report(draws, seed, arguments)


def _compare(arguments: Namespace) -> tuple[str, int]:
    default = f"{Path(arguments.model).stem}-compare.png"
    arguments.plot = None if arguments.no_plot else arguments.plot or default
    check_outputs(inputs_of(arguments), arguments)
    program, data = checked_model(arguments)
    startup.load("comparison")
    from otstan.checks.diagnosis import section
    from otstan.comparison.overlay import image_format
    from otstan.comparison.run import chosen_rows, report

    if arguments.plot:
        image_format(arguments.plot)
    keywords = _keywords(arguments)
    comparison = otstan.compare(program, data, twin=arguments.twin, **keywords)
    fit, nuts = comparison.fit, comparison.nuts
    _write(fit, arguments)
    table = chosen_rows(comparison, arguments.vars)
    if arguments.plot:
        comparison.plot(arguments.vars, path=arguments.plot)
    status = UNRELIABLE if fit.diagnose().verdict == "unreliable" else SUCCESS
    if not arguments.json:
        written = f"\nThe plot is in {arguments.plot}." if arguments.plot else ""
        text = report(comparison, table, _rows(arguments), MORE_ROWS)
        details = section("Details of otstan's checks:", fit.diagnose().details)
        return text + (f"\n{details}" if arguments.details and details else "") + written, status
    record = _record(fit, fit.seed, arguments) | {
        "agree": comparison.agree,
        "w2": comparison.w2,
        "w2_noise": comparison.w2_noise,
        "nuts": {"sampler": nuts.sampler, "problems": nuts.problems},
        "table": table.to_dict("index"),
        "cost": comparison.cost.to_dict("index"),
    }
    return _json(record), status


def _doctor(arguments: Namespace) -> tuple[str, int]:
    from importlib.metadata import PackageNotFoundError, version

    startup.load("stan.doctor")
    from otstan.stan import engine_report, install_compiled

    if arguments.install:
        print("Installing the compiled engine. The first build takes a few minutes.", flush=True)
        install_compiled()
        print("The compiled engine built a test program, and evaluates it correctly.")
    engines = engine_report()
    rows = [*engines, *_devices()]
    try:
        rows.append(("ArviZ", True, f"ArviZ {version('arviz')}"))
    except PackageNotFoundError:
        rows.append(("ArviZ", False, "Only to_arviz() needs it: `pip install arviz`."))
    lines = [f"otstan {otstan.__version__} on Python {platform.python_version()}"]
    lines += [f"{name:<16} {'yes' if works else 'no':<4} {detail}" for name, works, detail in rows]
    usable = any(works for name, works, _ in engines if name.endswith("engine"))
    return "\n".join(lines), SUCCESS if usable else BROKEN


def _devices() -> list[tuple[str, bool, str]]:
    """torch's own record of its build is read, and torch is imported only if it may have a GPU."""
    from importlib.util import find_spec
    from runpy import run_path

    found = find_spec("torch")
    if found is None or found.origin is None:
        return [("device cpu", False, "torch is missing. Install it with `pip install torch`.")]
    build = run_path(str(Path(found.origin).with_name("version.py")))
    cuda = ("device cuda", False, "It needs an NVIDIA GPU and a CUDA build of torch.")
    if build.get("cuda") or build.get("hip"):
        startup.load("options")
        import torch

        if torch.cuda.is_available():
            cuda = ("device cuda", True, torch.cuda.get_device_name())
    rows = [("device cpu", True, f"torch {build['__version__']}"), cuda]
    if (sys.platform, platform.machine()) == ("darwin", "arm64"):
        rows.append(("device mps", False, "It has no float64, which otstan needs."))
    return rows


def _given(arguments: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _keywords(arguments: Namespace) -> dict[str, Any]:
    from otstan.stan import read_inits

    keywords = _given(arguments, PLAIN_KEYWORDS)
    if arguments.inits:
        keywords["inits"] = [read_inits(path) for path in arguments.inits]
    if arguments.nuts:
        keywords["nuts"] = dict(arguments.nuts)
    if arguments.discrete or arguments.ordinal:
        ordered = {name: otstan.Ordinal(levels) for name, levels in arguments.ordinal or ()}
        keywords["discrete"] = dict(arguments.discrete or ()) | ordered
    if starts := arguments.warm_start:
        from zipfile import is_zipfile

        keywords["warm_start"] = starts if len(starts) > 1 else starts[0]
        if len(starts) == 1 and (starts[0].endswith(".otstan") or is_zipfile(starts[0])):
            keywords["warm_start"] = otstan.load(starts[0])
    return keywords


def _write(draws: Any, arguments: Namespace) -> None:
    if getattr(arguments, "save", None) is not None:
        draws.save(arguments.save)
    if arguments.output is not None:
        draws.to_csv(arguments.output)


def _report(draws: Draws, seed: int, arguments: Namespace) -> tuple[str, int]:
    from otstan.io.display import text_table

    diagnosis = draws.diagnose()
    status = UNRELIABLE if diagnosis.verdict == "unreliable" else SUCCESS
    if arguments.json:
        return _json(_record(draws, seed, arguments)), status
    table = text_table(_summary(draws, arguments), _rows(arguments), MORE_ROWS)
    cost = f"{len(draws):,} draws took {draws.evaluations:,} evaluations, at seed {seed}."
    # A long table pushes the report off the screen.
    reminder = f"\n{diagnosis.headline}" if status == UNRELIABLE else ""
    return f"{diagnosis.report(details=arguments.details)}\n\n{table}\n\n{cost}{reminder}", status


def _summary(draws: Draws, arguments: Namespace) -> pd.DataFrame:
    return draws.summary(arguments.vars, **_given(arguments, ["percentiles"]))


def _rows(arguments: Namespace) -> int:
    return sys.maxsize if arguments.vars else SHOWN_ROWS


def _record(draws: Draws, seed: int, arguments: Namespace) -> dict[str, Any]:
    diagnosis = draws.diagnose()
    return {
        "verdict": diagnosis.verdict,
        "method": diagnosis.method,
        "ess": diagnosis.ess,
        "evaluations": draws.evaluations,
        "draws": len(draws),
        "seed": seed,
        "unstable": diagnosis.unstable,
        "reasons": diagnosis.reasons,
        "advice": diagnosis.advice,
        "notes": diagnosis.notes,
        "details": diagnosis.details,
        "summary": _summary(draws, arguments).to_dict("index"),
    }


def _json(record: dict[str, Any]) -> str:
    """Strict JSON, which has no NaN or infinity: they become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(record), indent=2, allow_nan=False)
