"""What the benchmarks share: their flags, stored results, isolated runs and Markdown tables."""

import argparse
import hashlib
import json
import math
import multiprocessing
import os
import signal
import statistics
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter

from benchmarks.memory import descendants_megabytes

ROOT = Path(__file__).resolve().parent.parent
STAN_MODELS = ROOT / "stan_models"
POLL_SECONDS = 0.25
# Forked runs inherit these, which saves each of them seconds of imports.
PRELOADED = ["benchmarks.samplers", "arviz", "cmdstanpy", "nutpie", "zuko"]


def flags(description: str, *, timeout: float | None = 900) -> argparse.ArgumentParser:
    """The flags of a benchmark that stores its runs. One without isolated runs has no timeout."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--out", type=Path, default=ROOT / "out", help="the folder of results")
    if timeout is not None:
        add("--threads", type=int, default=available_cores(), help="cores for every sampler")
        add("--timeout", type=float, default=timeout, help="seconds after which a run is stopped")
    add("--minutes", type=float, default=math.inf, help="start no run after this long")
    add(
        "--rerun",
        choices=("otstan", "all", "none"),
        default="otstan",
        help="which stored runs to repeat; missing ones are always made (default: otstan)",
    )
    add("--report", action="store_true", help="run nothing, and print the stored results")
    return parser


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def digest(*parts: object) -> str:
    """A short hash of a run's inputs, so that changed inputs never meet old results."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:8]


class Store:
    """One JSON file for each run, written as soon as the run ends."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.folder = arguments.out / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.arguments = arguments
        self.deadline = perf_counter() + 60 * arguments.minutes

    def get(self, key: str) -> dict | None:
        path = self.folder / f"{key}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def put(self, key: str, result: dict) -> None:
        staged = self.folder / f"{key}.{os.getpid()}.part"
        staged.write_text(json.dumps(result))
        staged.replace(self.folder / f"{key}.json")

    def matching(self, pattern: str) -> list[dict]:
        paths = sorted(self.folder.glob(f"{pattern}.json"))
        return [json.loads(path.read_text()) for path in paths]

    def forget(self, keys: Iterable[str], *, ours: bool) -> None:
        """Drop what `--rerun` names, up front, so that a stopped session leaves no stale run."""
        rerun = self.arguments.rerun
        if not self.arguments.report and (rerun == "all" or (rerun == "otstan" and ours)):
            for key in keys:
                (self.folder / f"{key}.json").unlink(missing_ok=True)

    def ensure(self, key: str, run: Callable[[], dict]) -> dict | None:
        """The stored result, or a new one. None if there is neither one nor time to make it."""
        stored = self.get(key)
        retry = stored and "timeout" in stored and stored["timeout"] < self.arguments.timeout
        late = self.arguments.report or perf_counter() > self.deadline
        if late or (stored is not None and not retry):
            return stored
        began = perf_counter()
        result = run()
        self.put(key, result)
        note = result.get("error", "")[:100]
        print(f"{key}: {perf_counter() - began:.1f} s {note}", file=sys.stderr, flush=True)
        return result

    def publish(self, *sections: str) -> None:
        text = "\n\n".join(sections)
        (self.folder / "report.md").write_text(text + "\n", encoding="utf-8")
        print(text)


def isolated(function: Callable[..., dict], *arguments, timeout: float, cold: bool = False) -> dict:
    """`function`'s result from a process of its own, or {"error": why}.

    A `cold` process is a new interpreter, which pays for every first use as a script would.
    Other processes are forked, and the memory of their own children is watched.
    """
    context = multiprocessing.get_context("spawn" if cold else "forkserver")
    if not cold:
        context.set_forkserver_preload(PRELOADED)
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="bench") as scratch, receiver:
        process = context.Process(target=_serve, args=(sender, scratch, function, arguments))
        process.start()
        sender.close()
        deadline, children = perf_counter() + timeout, 0.0
        try:
            wait = POLL_SECONDS / 8
            while not receiver.poll(wait):
                if perf_counter() > deadline:
                    return {"error": f"over {timeout:g} s", "timeout": timeout}
                if not cold:
                    children = max(children, descendants_megabytes(process.pid))
                wait = min(2 * wait, POLL_SECONDS)
            result = receiver.recv()
        except EOFError:
            return {"error": "the process died"}
        finally:
            # The whole group goes, because CmdStan's chains would outlive their parent.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
    if "megabytes" in result:
        result["megabytes"] += children
    return result


def _serve(sender, scratch: str, function: Callable[..., dict], arguments: tuple) -> None:
    os.setpgid(0, 0)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    tempfile.tempdir = scratch
    # Verdicts and errors are recorded, so the warnings add nothing.
    warnings.simplefilter("ignore")
    try:
        result = function(*arguments)
    except Exception as error:
        result = {"error": " ".join(f"{type(error).__name__}: {error}".split())[:500]}
    sender.send(result)


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()
    os.killpg(os.getpid(), signal.SIGKILL)


def succeeded(runs: Iterable[dict | None]) -> list[dict]:
    return [run for run in runs if run is not None and "error" not in run]


def median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.median(known) if known else None


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    return None if numerator is None or not denominator else numerator / denominator


def cell(value: object) -> str:
    """Three significant figures, or a whole number. None is a dash."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    body = "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
    return f"**{title}**\n\n{body}"
