"""The embedded engine, with our rewrites, held to the records.

stanli has several ways of running a statement, so each call is made in several settings.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from conformance.calls import Call, folds, functions, named
from conformance.record import RANDOM_DRAWS, bounded_powers
from conformance.values import SPREADS
from otstan.stan import embedded, open_model, rewrite
from otstan.stan.batch import Batch

# What goes in each block. `{}` stands for the call, which sets `$r`.
_LOCAL = "{{ real $r = 0; {} target += $r; }}"
_OUTPUT = "real $r = 0; {{ {} }}"
SETTINGS = {
    "model": {"model": _LOCAL},
    "with data": {"model": _LOCAL},
    "tilde": {"model": "{}"},
    "branch": {"model": f"if (gate > 0) {_LOCAL}"},
    "transformed data": {"transformed data": _OUTPUT, "model": "target += $r;"},
    "generated": {"generated quantities": _OUTPUT},
}
# Sums of a few dozen terms agree to rounding. Solvers and series stop at a tolerance of their own.
TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-5
# Stan approximates the derivatives of some distribution functions. No weight depends on them.
SLOPE_TOLERANCE = 1e-4
_ITERATIVE = ("ode_", "integrate_", "dae", "solve_", "algebra_", "an infinite", "wiener")
DRAWS = 1500
# About a thousand moments are checked, and each passes by chance but once in a million times.
ERRORS = 4.9


class Refused(Exception):
    """The engine does not load the program."""


def applies(call: Call, setting: str) -> bool:
    if call.random:
        return setting in ("generated", "transformed data")
    if call.name.endswith("_jacobian"):
        return setting == "model" or (setting == "with data" and len(call.free) > 1)
    if setting == "tilde":
        return call.name.endswith(("_lpdf", "_lpmf")) and bool(call.free)
    return setting != "with data" or len(call.free) > 1


def _parameters(call: Call, setting: str) -> list[str]:
    if setting == "transformed data" or call.random:
        return []
    # Which argument stays a parameter varies from call to call.
    return [call.free[len(call.key) % len(call.free)]] if setting == "with data" else call.free


def _flat(kind: str, value: Any) -> Any:
    """In the order of Stan's unconstrained vector."""
    return (value.swapaxes(-1, -2) if "matrix" in kind else value).ravel()


def _unflat(kind: str, values: Any, shape: tuple[int, ...]) -> Any:
    if "matrix" not in kind:
        return values.reshape(shape)
    return values.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)


class Trial:
    """One program that makes several calls, each on arguments of its own."""

    def __init__(self, calls: Sequence[Call], setting: str) -> None:
        self.calls, self.setting = calls, setting
        blocks = dict.fromkeys(("data", "transformed data", "parameters"), "")
        blocks |= dict.fromkeys(("transformed parameters", "model", "generated quantities"), "")
        blocks["parameters"], data, start = "real gate; ", {}, [np.ones(1)]
        self.places: list[dict[str, slice]] = []
        for k, call in enumerate(calls):
            self.places.append({})
            for name, argument in call.arguments.items():
                block, value = "data", argument.points[0]
                if name in _parameters(call, setting):
                    block, size = "parameters", sum(map(len, start))
                    self.places[k][name] = slice(size, size + value.size)
                    start.append(_flat(argument.type, value))
                else:
                    data[f"c{k}_{name}"] = value.tolist()
                blocks[block] += f"{argument.type} c{k}_{name}; "
            for block, form in self._forms(call).items():
                blocks[block] += named(form, f"c{k}_") + "\n"
        body = "\n".join(f"{name} {{ {text} }}" for name, text in blocks.items() if text)
        self.text = f"functions {{ {folds(calls)}\n{functions(body)} }}\n{body}"
        self.start = np.concatenate(start)
        try:
            text = rewrite.without_prints(self.text)
            self.model = embedded.load(text, json.dumps(data), seed=1).model
        except RuntimeError as error:
            raise Refused(str(error)) from None

    def _forms(self, call: Call) -> dict[str, str]:
        forms, body = SETTINGS[self.setting], call.body
        if call.name.endswith("_jacobian"):
            forms = {"transformed parameters": _OUTPUT, "model": "target += $r;"}
        if self.setting == "tilde":
            variate, *others = (f"${name}" for name in call.arguments)
            body = f"{variate} ~ {call.name[:-5]}({', '.join(others)});"
        return {block: form.format(body) for block, form in forms.items()}

    def _moved(self, k: int, point: dict[str, Any]) -> Any:
        """The start with one call at this point, or None if that would change its data."""
        moved, call = self.start.copy(), self.calls[k]
        for name, argument in call.arguments.items():
            if name in self.places[k]:
                moved[self.places[k][name]] = _flat(argument.type, point[name])
            elif not np.array_equal(point[name], argument.points[0]):
                return None
        return moved

    def _evaluate(self, k: int, point: Any) -> tuple[float, Any]:
        try:
            if self.setting != "generated":
                return self.model.log_density_gradient(point)
            row = self.model.param_constrain(point, include_gq=True, rng=self.model.new_rng(1))
            return row[k - len(self.calls)], None
        except RuntimeError:
            return np.nan, None

    def faults(self, records: dict[str, Any]) -> Iterator[str]:
        if self.calls[0].random:
            yield from self._moment_faults(records)
            return
        firsts = [records[call.key]["values"][0] for call in self.calls]
        for k, call in enumerate(self.calls):
            record = records[call.key]
            tolerance = LOOSE_TOLERANCE if call.name.startswith(_ITERATIVE) else TOLERANCE
            others = 0.0 if self.setting == "generated" else sum(firsts) - firsts[k]
            if self.setting == "tilde":
                # It drops a constant.
                others = self._evaluate(k, self.start)[0] - firsts[k]
            for index, (point, wanted) in enumerate(
                zip(call.points(), record["values"], strict=True)
            ):
                if (moved := self._moved(k, point)) is None:
                    continue
                total, gradient = self._evaluate(k, moved)
                if not _close(total - others, wanted, tolerance, others):
                    yield f"{total - others} at point {index}, where Stan gives {wanted}"
                elif index < len(SPREADS) and gradient is not None and wanted is not None:
                    parts = {
                        name: _unflat(call.arguments[name].type, gradient[place], point[name].shape)
                        for name, place in self.places[k].items()
                    }
                    exact = dict(zip(call.free, record["slopes"][index], strict=True))
                    for name, slope in call.slopes(parts, index).items():
                        if exact[name] is not None and not _close(
                            slope, exact[name], SLOPE_TOLERANCE
                        ):
                            yield f"{name} has slope {slope} at point {index}, not {exact[name]}"

    def _moment_faults(self, records: dict[str, Any]) -> Iterator[str]:
        if self.setting != "generated":
            if not np.isfinite(self._evaluate(0, self.start)[0]):
                yield "no number"
            return
        points = np.tile(self.start, (DRAWS, 1))
        rows, failures = Batch(self.model, 1).constrain(points, transformed=True, seed=1)
        yield from list(failures.values())[:1]
        for call, draws in zip(self.calls, rows[:, -len(self.calls) :].T, strict=True):
            record = records[call.key]
            means = bounded_powers(draws, record["centre"], record["scale"]).mean(0)
            errors = np.array(record["sds"]) * np.sqrt(1 / DRAWS + 1 / RANDOM_DRAWS)
            if not (np.abs(means - record["means"]) <= ERRORS * errors + TOLERANCE).all():
                yield f"the moments {means}, where Stan gives {record['means']} ± {errors}"


def _close(found: float, wanted: float | None, tolerance: float, others: float = 0.0) -> bool:
    if wanted is None:
        return not np.isfinite(found)
    return bool(abs(found - wanted) <= tolerance * (1 + abs(wanted)) + 1e-11 * abs(others))


def outcomes(calls: Sequence[Call], setting: str, records: dict[str, Any]) -> dict[str, str]:
    """For each call that does not conform, "refused: …" or "wrong: …".

    The calls are tried together, and parted only on a failure.
    """
    if not calls:
        return {}
    try:
        fault = next(Trial(calls, setting).faults(records), None)
        if fault is None:
            return {}
        outcome = f"wrong: {fault}"
    except Refused as error:
        outcome = f"refused: {error}"
    if len(calls) == 1:
        return {calls[0].key: outcome}
    half = len(calls) // 2
    return outcomes(calls[:half], setting, records) | outcomes(calls[half:], setting, records)


def judge(
    calls: Sequence[Call], records: dict[str, Any], known: dict[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """What is wrong with some calls, and the settings in which each is refused.

    Refusals that are `known` are not tried again.
    """
    wrong: dict[str, str] = {}
    refused: dict[str, list[str]] = {}
    # Stan throws on a few of its own signatures, or gives no finite value to compare.
    calls = [call for call in calls if call.random or records[call.key]["values"][0] is not None]
    for setting in SETTINGS:
        chosen = [c for c in calls if applies(c, setting) and setting not in known.get(c.key, "")]
        for key, outcome in outcomes(chosen, setting, records).items():
            if outcome.startswith("refused"):
                refused.setdefault(key, []).append(setting)
            else:
                wrong[f"{key}, {setting}"] = outcome
    return wrong, {key: ", ".join(settings) for key, settings in refused.items()}


def program_faults(path: Path, record: dict[str, Any]) -> Iterator[str]:
    """From Stan's values of the parameters to its density, gradient and other outputs."""
    data = path.with_suffix(".json")
    density = open_model(path, data if data.exists() else None, engine="embedded", threads=1)
    layout, outputs = density.layout, np.array(record["outputs"], dtype=float)
    if list(layout.headers) != record["headers"]:
        yield f"the columns {layout.headers}, where Stan gives {record['headers']}"
        return
    points = density.unconstrain({n: layout.extract(outputs, n) for n in layout.parameters})
    values, gradients = (result.numpy() for result in density.with_gradient(points))
    exact = np.array(record["densities"], dtype=float)
    # Members of tuples and stochastic matrices have their coordinates in another order.
    arranged = np.sort if re.search("tuple|stochastic", path.read_text()) else np.asarray
    for name, found, wanted, tolerance in (
        ("outputs", density.outputs(points, 1), outputs, TOLERANCE),
        ("densities", values, exact[:, 0], TOLERANCE),
        ("gradients", arranged(gradients), arranged(exact[:, 1:]), SLOPE_TOLERANCE),
    ):
        if not np.allclose(found, wanted, rtol=tolerance, atol=tolerance):
            yield f"the {name} {found}, where Stan gives {wanted}"
