"""A C function of one row, called on many."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The buffer holds at most so many rows, and so many numbers.
STAGED_ROWS, STAGED_NUMBERS = 256, 2**14
MESSAGE = object()
"""Stands for the argument through which a function returns its error."""


def pointer(address: int, offset: int = 0) -> Any:
    """The form of an argument that ctypes passes on most quickly."""
    return ctypes.byref(ctypes.c_char.from_address(address), offset)


class Rows(threading.local):
    """`function(*leading, source row, *target rows, *trailing)`, which returns zero on success.

    Making a pointer takes as long as a cheap model does. So rows pass through a buffer whose
    pointers are made once, and each thread has its own. The function must declare no argument
    types, since converting the arguments would take as long again.
    """

    def __init__(
        self, function: Any, leading: Sequence[Any], widths: Sequence[int], *trailing: Any
    ) -> None:
        self.function, self.message = function, ctypes.c_char_p()
        self.size = max(1, min(STAGED_ROWS, STAGED_NUMBERS // max(1, sum(widths))))
        self._buffers = [np.empty((self.size, width)) for width in widths]
        self._leading = leading
        self._trailing = [ctypes.byref(self.message) if a is MESSAGE else a for a in trailing]

    @cached_property
    def _calls(self) -> list[tuple[Any, ...]]:
        firsts = [(ctypes.c_char.from_address(b.ctypes.data), b[0].nbytes) for b in self._buffers]
        columns = ([ctypes.byref(at, i * span) for i in range(self.size)] for at, span in firsts)
        return [(*self._leading, *own, *self._trailing) for own in zip(*columns, strict=True)]

    def run(
        self,
        source: Array,
        targets: Sequence[Array],
        start: int,
        stop: int,
        failed: Callable[[ctypes.c_char_p], None] | None = None,
    ) -> int:
        """Fill these rows of the targets, the first with NaN where the call fails. Count those."""
        (taken, *given), failures = self._buffers, 0
        for first in range(start, stop, self.size):
            count = min(self.size, stop - first)
            taken[:count] = source[first : first + count]
            for row in compress(range(count), starmap(self.function, self._calls[:count])):
                given[0][row], failures = math.nan, failures + 1
                if failed:
                    failed(self.message)
            for target, buffer in zip(targets, given, strict=True):
                target[first : first + count] = buffer[:count]
        return failures
