"""The command's heavy imports, which take longer than many fits."""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
from importlib import import_module
from types import FrameType

# What a shell reports for SIGINT.
INTERRUPTED, INTERRUPTION = 130, "otstan: Interrupted."


def load(module: str) -> None:
    """Import a module of otstan for a command that has written nothing yet.

    A KeyboardInterrupt inside an extension's import can be swallowed, become an ImportError, or
    abort the process. So Ctrl-C here ends the process at once.
    """
    if f"otstan.{module}" in sys.modules:
        return
    main = threading.current_thread() is threading.main_thread()
    ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    collecting = gc.isenabled()
    if ours:
        signal.signal(signal.SIGINT, _quit)
    # Modules last as long as the process, so the collector would search them in vain: many times
    # as they load, and again at exit.
    gc.disable()
    try:
        import_module(f"otstan.{module}")
    finally:
        gc.freeze()
        if collecting:
            gc.enable()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _quit(number: int, frame: FrameType | None) -> None:
    os.write(2, f"{INTERRUPTION}\n".encode())
    os._exit(INTERRUPTED)
