"""Calling the OCaml runtime that holds Stan's compiler, without letting it abort the process.

As it starts, the runtime asks for a signal stack of 8 kB, and aborts if Linux refuses. Linux does
refuse once the process may use Intel's AMX registers, which torch asks for at many a matrix
product. That cannot be undone, but a new process is free of it.
"""

from __future__ import annotations

import ctypes
import pickle
import platform
import subprocess
import sys
import threading
from functools import cache

import stanli

from otstan.errors import OtstanError

# The system call that lists the registers a process may use, and the bit for those of AMX.
ARCH_PRCTL, GET_XCOMP_PERM, TILE_DATA = 158, 0x1022, 1 << 18
# The runtime is not known to be reentrant.
_RUNTIME = threading.Lock()
_CHILD = """
import pickle, sys
sys.path[:], text, fast = pickle.load(sys.stdin.buffer)
import stanli
try:
    result = stanli.stan_to_mir(text, fast_math=fast)
except (RuntimeError, UnicodeError) as error:
    result = error
pickle.dump(result, sys.stdout.buffer)
"""


def stan_to_mir(text: str, *, fast: bool) -> str:
    with _RUNTIME:
        if _starts_here():
            return str(stanli.stan_to_mir(text, fast_math=fast))
    request = pickle.dumps((sys.path, text, fast))
    done = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=request, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()
        raise OtstanError(f"Stan's compiler ended with status {done.returncode}. {cause}")
    if isinstance(result := pickle.loads(done.stdout), Exception):
        raise result
    return str(result)


def start_compiler() -> None:
    """Call this before torch's work, to spare each later compilation a process of its own."""
    with _RUNTIME:
        _starts_here()


@cache
def _starts_here() -> bool:
    if (sys.platform, platform.machine()) == ("linux", "x86_64"):
        features = ctypes.c_uint64()
        ctypes.CDLL(None).syscall(ARCH_PRCTL, GET_XCOMP_PERM, ctypes.byref(features))
        if features.value & TILE_DATA:
            return False
        stanli.stan_to_mir("model {}")
    return True
