"""`make conformance`: ask CmdStan for every record that is missing or out of date, hold the
embedded engine to all of them, and write down what it refuses and what is covered."""

from __future__ import annotations

import argparse
import json
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import stanli

from conformance import calls, check, record, records
from otstan.stan import coverage

# The compiler's time and memory grow faster than a program does.
CALLS_PER_PROGRAM = 80


def _record(keys: list[str]) -> dict[str, dict[str, Any]]:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            if keys[0] in records.PROGRAMS:
                rows = [record.record_program(records.PROGRAMS[keys[0]], Path(scratch))]
            else:
                rows = record.record_calls([calls.call(key) for key in keys], Path(scratch))
    except RuntimeError as error:
        # The C++ compiler names the functions that it fails on. The others deserve their records.
        failed = {keys[int(k)] for k in re.findall(r"::call(\d+)", str(error))} or set(keys)
        print(
            sorted(failed), *re.findall(r"(?i).*(?:error|Stan [cr]).*", str(error))[:1], flush=True
        )
        rest = [key for key in keys if key not in failed]
        return _record(rest) if rest else {}
    return dict(zip(keys, rows, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(prog="make conformance", description=__doc__)
    parser.add_argument("--all", action="store_true", help="record everything again")
    wanted = {key: calls.call(key) for key in calls.choose(record.signatures())} | records.PROGRAMS
    marks = {key: record.fingerprint(item) for key, item in wanted.items()}
    earlier = {} if parser.parse_args().all else records.read()
    done = {key: row for key, row in earlier.items() if row["fingerprint"] == marks.get(key)}
    due = [key for key in wanted if key not in done]
    plain = sorted((k for k in due if k not in records.PROGRAMS), key=lambda k: "_rng(" in k)
    groups = [[key] for key in due if key in records.PROGRAMS]
    groups += [plain[k : k + CALLS_PER_PROGRAM] for k in range(0, len(plain), CALLS_PER_PROGRAM)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for rows in pool.map(_record, groups):
            done |= {key: row | {"fingerprint": marks[key]} for key, row in rows.items()}
            records.write(done)
            print(f"{len(done)} of {len(wanted)} are recorded.", flush=True)
    records.write(done)
    if len(done) < len(wanted):
        raise SystemExit(f"{len(wanted) - len(done)} could not be recorded.")
    _judge(done)


def _judge(rows: dict[str, dict[str, Any]]) -> None:
    wrong, refused = {}, {}
    for group in records.names(rows).values():
        faults, refusals = check.judge(group, rows, known={})
        wrong |= faults
        refused |= refusals
    for name, path in records.PROGRAMS.items():
        if found := list(check.program_faults(path, rows[name])):
            wrong[name] = "; ".join(found)
    for key, fault in wrong.items():
        print(f"{key}: {fault}")
    if wrong:
        raise SystemExit(f"{len(wrong)} are wrong. Mend them, or refuse them.")
    records.REFUSED.write_text(json.dumps(refused, indent=0, sort_keys=True) + "\n")
    covered = {"releases": [stanli.__version__], "functions": records.covered(rows, refused)}
    Path(coverage.__file__).with_name(coverage.FILE).write_text(
        json.dumps(covered, indent=0) + "\n"
    )
    print(f"{len(covered['functions'])} functions pass. {len(refused)} calls meet a refusal.")


main()
