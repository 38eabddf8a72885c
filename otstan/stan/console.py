"""Text that an engine prints: stanli's notes, and the `print` output of a user's own model."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bridgestan.model import c_print_callback

# The `print` statements of a model that the user built cannot be removed, so show one screenful.
PRINTED_LINES = 20


class _Console:
    def __init__(self) -> None:
        self.lines = 0
        self.local = threading.local()
        self.callback = c_print_callback(self._write)

    def _write(self, characters: Any, length: int) -> None:
        text = ctypes.string_at(characters, length).decode(errors="replace")
        if (listener := getattr(self.local, "listener", None)) is not None:
            listener(text)
        elif self.lines < PRINTED_LINES:
            self.lines += text.count("\n")
            ending = "(otstan hides the rest of Stan's output)\n" * (self.lines >= PRINTED_LINES)
            print(text + ending, end="")


# A library keeps the callback's address, so the callback must live as long as the process.
_CONSOLE = _Console()


def attach(library: ctypes.CDLL) -> None:
    """Take over the output of a BridgeStan library, for all of its models."""
    signature = ctypes.CFUNCTYPE(ctypes.c_int, c_print_callback, ctypes.c_void_p)
    signature(("bs_set_print_callback", library))(_CONSOLE.callback, None)
    _CONSOLE.lines = 0


@contextmanager
def listening(library: ctypes.CDLL, listener: Callable[[str], object]) -> Iterator[None]:
    """Hand what the library prints on this thread to `listener`, and show none of it."""
    attach(library)
    _CONSOLE.local.listener = listener
    try:
        yield
    finally:
        _CONSOLE.local.listener = None
