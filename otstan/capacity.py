"""Whether the memory can hold a request, and what to say when it cannot."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from otstan.errors import OtstanError

BYTES_PER_VALUE = 8
# torch reports a failed allocation as a plain RuntimeError, on the CPU and on a device.
_TORCH_WORDS = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc")
# A container's limit, under the two versions of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class OutOfMemory(OtstanError, MemoryError):
    """A request needs more memory than there is."""


def free_bytes() -> float:
    """An upper bound on what this process could still fill. Only Linux tells; elsewhere it is inf.

    Linux grants more than it has and then kills the process, so there no failure can be caught.
    """
    free = math.inf
    with suppress(OSError, KeyError):
        machine = _sizes("/proc/meminfo")
        free = machine["MemAvailable"] + machine["SwapFree"]
        held = _sizes("/proc/self/status")["RssAnon"]
        for limit in _CONTAINER_LIMITS:
            with suppress(OSError, ValueError):
                free = min(free, int(Path(limit).read_text()) + machine["SwapFree"] - held)
    return free


def _sizes(path: str) -> dict[str, int]:
    found = re.findall(r"(?m)^(\w+):\s+(\d+) kB", Path(path).read_text(errors="replace"))
    return {name: 1024 * int(size) for name, size in found}


@contextmanager
def room_for(draws: int, columns: int) -> Iterator[None]:
    """Refuse draws that cannot fit, and explain an allocation that fails inside."""
    needed = BYTES_PER_VALUE * draws * columns
    request = f"{draws:,} draws of {columns:,} values take {needed / 1e9:.2g} GB"
    advice = "Ask for fewer, and stream more with fit.sample_chunks()."
    if needed > (free := free_bytes()):
        raise OutOfMemory(f"{request}, and {max(free, 0) / 1e9:.2g} GB of memory is free. {advice}")
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _TORCH_WORDS.search(str(error)):
            raise
        raise OutOfMemory(
            f"The memory ran out: {request}, before any work on them. {advice}"
        ) from None
