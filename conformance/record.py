"""CmdStan's answers to the calls and the programs."""

from __future__ import annotations

import io
import json
import os
import re
import subprocess
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conformance.calls import Call, folds, functions, named
from conformance.values import SPREADS, literal
from otstan.stan.cmdstan import folder

RANDOM_DRAWS = 40_000
PROGRAM_POINTS = 6
# Twelve figures are far finer than the tests' tolerance, and keep the records small.
FIGURES = 12


def home() -> Path:
    if (found := folder()) is None:
        raise SystemExit("Recording needs CmdStan.")
    return found


def signatures() -> list[str]:
    command = [home() / "bin" / "stanc", "--dump-stan-math-signatures"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()


def fingerprint(item: Call | Path) -> int:
    """It changes with whatever a record depends on."""
    if isinstance(item, Path):
        return zlib.crc32("".join(f.read_text() for f in _files(item)).encode())
    values = [np.round(a.points, 6).tolist() for a in item.arguments.values()]
    return zlib.crc32(json.dumps([item.body, functions(item.body), values]).encode())


def _files(program: Path) -> list[Path]:
    return [file for file in (program, program.with_suffix(".json")) if file.exists()]


def _build(text: str, scratch: Path) -> Path:
    # Optimised C++ would take several times as long to build.
    target = scratch / "model"
    target.unlink(missing_ok=True)
    target.with_suffix(".stan").write_text(text)
    flags = os.environ | {"CPPFLAGS": f"{os.environ.get('CPPFLAGS', '')} -O0"}
    command = ["make", "O=0", str(target)]
    result = subprocess.run(command, cwd=home(), env=flags, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return target


def _run(model: Path, data: Any, *method: str) -> pd.DataFrame | None:
    """The table that a method writes, or None if Stan throws."""
    source, output = model.with_name("data.json"), model.with_name("output.csv")
    source.write_text(json.dumps(data))
    options = ["data", f"file={source}", "output", f"file={output}", "sig_figs=17"]
    try:
        subprocess.run([model, *method, *options], check=True, capture_output=True, timeout=60)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired):
        return None
    return pd.read_csv(io.StringIO(output.read_text()), comment="#")


def _rounded(values: Any) -> Any:
    if np.ndim(values):
        return [_rounded(value) for value in values]
    return float(f"{values:.{FIGURES}g}") if np.isfinite(values) else None


def _sliced(kind: str, shape: tuple[int, ...], start: int) -> str:
    """An expression of this type that takes its elements from `theta`, last index fastest."""
    size = int(np.prod(shape))
    part = f"segment(theta, {start + 1}, {size})"
    if not shape:
        return f"theta[{start + 1}]"
    if kind.startswith("matrix") or kind.endswith("real") and len(shape) == 2:
        matrix = f"to_matrix({part}, {shape[0]}, {shape[1]}, 0)"
        return matrix if kind.startswith("matrix") else f"to_array_2d({matrix})"
    if len(shape) == 1:
        return {"v": part, "r": f"to_row_vector({part})", "a": f"to_array_1d({part})"}[kind[0]]
    inner, step = kind.partition("] ")[2], size // shape[0]
    return f"{{{', '.join(_sliced(inner, shape[1:], start + k * step) for k in range(shape[0]))}}}"


def _function(name: str, call: Call) -> tuple[str, str]:
    """The call as a function of `theta`, and a use of it. C++ compiles a block many times over."""
    formal, actual, lines, used = ["vector theta"], ["theta"], [], 0
    for variable, argument in call.arguments.items():
        value = argument.points[0]
        if variable in call.free and not call.random:
            lines.append(
                f"{argument.type} ${variable} = {_sliced(argument.type, value.shape, used)};"
            )
            used += value.size
        else:
            unsized = re.sub(r"(?<!array)\[[^]]*\]|[\d ]+(?=[],])", "", argument.type)
            formal.append(f"data {unsized} ${variable}")
            actual.append(literal(argument.type, value))
    name += "_rng" * call.random + "_jacobian" * call.name.endswith("_jacobian")
    body = f"real $r = 0; {' '.join(lines)} {call.body} return $r;"
    definition = named(f"real {name}({', '.join(formal)}) {{ {body} }}", "c_")
    return definition, f"{name}({', '.join(actual)})"


def record_calls(calls: Sequence[Call], scratch: Path) -> list[dict[str, Any]]:
    """One program holds all the calls, and its data say which one to make."""
    definitions, plain, random = "", "", ""
    for k, call in enumerate(calls):
        definition, use = _function(f"call{k}", call)
        definitions += definition + "\n"
        if call.random:
            random += f"if (which == {k}) drawn = {use};\n"
        else:
            plain += f"if (which == {k}) result = {use};\n"
    model = _build(
        f"functions {{ {folds(calls)}\n{functions(definitions)}\n{definitions} }}\n"
        "data { int which; int P; }\n"
        "parameters { vector[P] theta; }\n"
        f"transformed parameters {{ real result = 0;\n{plain} }}\n"
        "model { target += result; }\n"
        f"generated quantities {{ real drawn;\n{random} }}\n",
        scratch,
    )
    return [(_moments if c.random else _values)(model, k, c) for k, c in enumerate(calls)]


def _values(model: Path, which: int, call: Call) -> dict[str, Any]:
    """The value at each point, None where Stan refuses it, and the slopes at the first few."""
    values, slopes, file = [], [], model.with_name("point.json")
    for index, point in enumerate(call.points()):
        theta = np.concatenate([*(point[name].ravel() for name in call.free), [0.0]])
        file.write_text(json.dumps({"params_r": theta.tolist()}))
        data = {"which": which, "P": len(theta)}
        result = _run(model, data, "log_prob", f"unconstrained_params={file}")
        row = np.full(len(theta) + 1, np.nan) if result is None else result.to_numpy(float)[0]
        values.append(row[0])
        if index < len(SPREADS):
            parts = np.split(
                row[1:], np.cumsum([point[name].size for name in call.free], dtype=int)
            )
            gradients = {
                n: g.reshape(point[n].shape) for n, g in zip(call.free, parts, strict=False)
            }
            slopes.append(list(call.slopes(gradients, index).values()))
    return {"values": _rounded(values), "slopes": _rounded(slopes)}


def bounded_powers(draws: Any, centre: float, scale: float) -> Any:
    """Three powers of a bounded function of the draws, whose means exist for every distribution."""
    return np.arctan((draws - centre) / scale)[:, None] ** np.arange(1, 4)


def _fixed(seed: int, draws: int) -> list[str]:
    method = ["sample", "algorithm=fixed_param", f"num_samples={draws}", "num_warmup=0"]
    return [*method, "adapt", "engaged=0", "random", f"seed={seed}"]


def _moments(model: Path, which: int, call: Call) -> dict[str, Any]:
    result = _run(model, {"which": which, "P": 1}, *_fixed(which + 1, RANDOM_DRAWS))
    if result is None or result["drawn"].isna().any():
        raise RuntimeError(f"Stan cannot run ::call{which}.")
    draws = result["drawn"].to_numpy(float)
    centre = _rounded(np.median(draws))
    scale = _rounded(np.subtract(*np.quantile(draws, [0.85, 0.15])) / 2) or 1.0
    powers = bounded_powers(draws, centre, scale)
    moments = {"means": _rounded(powers.mean(0)), "sds": _rounded(powers.std(0))}
    return {"centre": centre, "scale": scale, **moments}


def record_program(path: Path, scratch: Path) -> dict[str, Any]:
    """Outputs at Stan's own random starts, with the log density and its gradient there."""
    model, file = _build(path.read_text(), scratch), path.with_suffix(".json")
    data = json.loads(file.read_text()) if file.exists() else {}
    rows, densities, draw = [], [], scratch / "draw.csv"
    for seed in range(1, PROGRAM_POINTS + 1):
        outputs = _run(model, data, *_fixed(seed, 1))
        model.with_name("output.csv").replace(draw)
        density = _run(model, data, "log_prob", f"constrained_params={draw}")
        if outputs is None or density is None:
            raise RuntimeError(f"Stan cannot run {path.name}.")
        outputs = outputs.loc[:, ~outputs.columns.str.endswith("__")]
        rows.append(_rounded(outputs.to_numpy(float)[0]))
        densities.append(_rounded(density.to_numpy(float)[0]))
    return {"headers": list(outputs.columns), "outputs": rows, "densities": densities}
