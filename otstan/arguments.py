"""The grammar of the `otstan` command. It imports nothing heavy, so help comes at once."""

from __future__ import annotations

import argparse
import json
from contextlib import suppress
from typing import Any

from otstan import __version__

EXIT_STATUSES = "Exit status: 0 good or corrected, 2 bad input, 3 unreliable, 130 interrupted."
# The keywords of `otstan.fit` that a flag sets as it stands. One not given keeps its default.
PLAIN_KEYWORDS = (
    "draws seed threads progress include_paths max_evaluations family geometry correct search "
    "engine device labels"
).split()


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="otstan",
        description="Posterior draws for a Stan program, from a convex optimal-transport map.",
        epilog=EXIT_STATUSES,
        allow_abbrev=False,
    )
    main.add_argument("--version", action="version", version=f"otstan {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=EXIT_STATUSES, allow_abbrev=False
        )

    fit = command("fit", "fit a program, and print a summary and a verdict")
    _model(fit)
    _draws(fit)
    _fitting(fit)
    sample = command("sample", "draw more from a saved fit, with no training")
    sample.add_argument("fit", metavar="RUN.otstan", help="a file written by `otstan fit --save`")
    _draws(sample)
    generate = command("generate-quantities", "run generated quantities at a saved fit's draws")
    add = generate.add_argument
    add("fit", metavar="RUN.otstan", help="a file written by `otstan fit --save`")
    add("model", nargs="?", metavar="MODEL.stan", help="another program (default: the fit's own)")
    add("--data", metavar="FILE", help="new data, as JSON; what they leave out is the fit's")
    _includes(generate)
    _results(generate)
    compare = command("compare", "run otstan and NUTS on a program, and compare them")
    _model(compare)
    _draws(compare)
    compare.add_argument(
        "--plot", metavar="FILE", help="where the overlay plot goes (default: MODEL-compare.png)"
    )
    compare.add_argument("--no-plot", action="store_true", help="write no plot")
    compare.add_argument("--twin", metavar="TWIN.stan", help="another program for NUTS to sample")
    _fitting(compare)
    doctor = command("doctor", "say which engines, CmdStan and devices work here")
    doctor.add_argument(
        "--install", action="store_true", help="first download, build and test the compiled engine"
    )
    return main


def _model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL.stan", help="the Stan program")
    add("--data", metavar="FILE", help="its data, as JSON")
    add("--save", metavar="RUN.otstan", help="save the fit, for `otstan sample`")


def _draws(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--draws", type=_count, metavar="N", help="how many draws (default: 4000)")
    add(
        "--no-correct",
        dest="correct",
        action="store_false",
        help="leave the map's bias uncorrected",
    )
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    _results(command)


def _results(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=_count, metavar="S", help="repeats a run exactly")
    add("--output", metavar="DRAWS.csv", help="write the draws as Stan CSV")
    add("--vars", action="append", metavar="NAME", help="report only this variable; repeatable")
    add("--percentiles", type=_percentiles, metavar="P,Q", help="those to show (default: 5,50,95)")
    add("--details", action="store_true", help="add what the checks measured to the report")
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("--threads", type=_count, metavar="N", help="threads for the density (default: all cores)")


def _includes(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--include-path",
        dest="include_paths",
        action="append",
        metavar="FOLDER",
        help="a folder for #include; repeatable",
    )


def _fitting(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("fitting options, none of them needed")
    add = group.add_argument
    _includes(group)
    add("--inits", action="append", metavar="FILE", help="starting values, as JSON; repeatable")
    add(
        "--warm-start",
        action="append",
        metavar="START",
        help="auto, optimize, nuts, pathfinder, a saved fit, or a Stan CSV file (repeatable)",
    )
    add("--family", choices=("auto", "affine", "convex", "conditional"), help="the family of maps")
    add("--geometry", choices=("whitened", "euclidean"), help="the cost that the map minimises")
    add("--search", type=_count, metavar="N", help="how many starts search for modes")
    add("--max-evaluations", type=_count, metavar="N", help="a budget of density evaluations")
    add(
        "--nuts",
        action="append",
        type=_setting,
        metavar="NAME=VALUE",
        help="an option of any NUTS run, as in adapt_delta=0.95; repeatable",
    )
    add(
        "--discrete",
        action="append",
        type=_levels,
        metavar="NAME=1,2,3",
        help="an integer of the data block to infer, with its levels; repeatable",
    )
    add(
        "--ordinal",
        action="append",
        type=_levels,
        metavar="NAME=1,2,3",
        help="as --discrete, for levels that are ordered",
    )
    add("--labels", metavar="NAME", help="a parameter whose rows are one-hot labels")
    add("--engine", choices=("auto", "embedded", "compiled"), help="what evaluates the program")
    add("--device", metavar="DEVICE", help="a torch device, such as cpu or cuda")


def _count(text: str) -> int:
    """A whole number, which may be written 1e6."""
    for kind in (int, float):
        try:
            value = kind(text)
            if value == int(value):
                return int(value)
        except (ValueError, OverflowError):
            continue
    raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")


def _percentiles(text: str) -> list[float]:
    with suppress(ValueError):
        levels = [float(level) for level in text.split(",")]
        if all(0 <= level <= 100 for level in levels):
            return levels
    raise argparse.ArgumentTypeError(f"expected numbers from 0 to 100, with commas, not {text!r}")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def _levels(text: str) -> tuple[str, list[int]]:
    name, equals, levels = text.partition("=")
    if not (name.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=1,2,3, not {text!r}")
    return name.strip(), [_count(level) for level in levels.split(",")]
