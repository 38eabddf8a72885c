"""Resident memory in megabytes, from Linux's /proc. Elsewhere it is NaN, or zero for children."""

import math
import os
from contextlib import suppress
from pathlib import Path


def _status(process: int | str, field: str) -> float:
    with suppress(OSError):
        for line in Path(f"/proc/{process}/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) / 1024
    return math.nan


def peak_megabytes() -> float:
    return _status("self", "VmHWM")


def reset_peak() -> float:
    """Start the peak afresh from the memory now in use, and return that."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return _status("self", "VmRSS")


def descendants_megabytes(leader: int) -> float:
    """The summed peaks of the sampling programs now running in this process's group."""
    total = 0.0
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            # otstan's cache calls each program model_HASH. A compiler does not count.
            if os.getpgid(int(entry.name)) == leader and "model_" in (entry / "comm").read_text():
                peak = _status(entry.name, "VmHWM")
                total += 0.0 if math.isnan(peak) else peak
    return total
