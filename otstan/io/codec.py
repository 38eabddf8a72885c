"""Dataclasses of tensors as JSON beside named arrays, and back.

JSON's own values stand for themselves. Anything else is an object whose first key says what it
is: "float", "tuple", "set", "dict", "array", "tensor", or "kind" with the tag of a dataclass.
"""

from __future__ import annotations

import dataclasses
import math
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from otstan.io.archive import MISFITS, Damaged, Unknown

Upgrade = Callable[[str, dict[str, Any]], tuple[str | None, dict[str, Any]]]
"""From a record's tag and fields to those of the next version. The records inside it are already
today's objects. Without a tag, it reaches the upgrade of the record that holds it as a dict."""


class Encoder:
    def __init__(self, tags: Mapping[str, type]) -> None:
        self._tags = {cls: tag for tag, cls in tags.items()}
        self.arrays: dict[str, NDArray[Any]] = {}
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[str, Any]] = {}

    def encode(self, value: Any) -> Any:
        match value:
            case np.generic():
                return self.encode(value.item())
            case float() if not math.isfinite(value):
                return {"float": repr(value)}
            case None | bool() | int() | float() | str():
                return value
            case list():
                return [self.encode(item) for item in value]
            case tuple():
                return {"tuple": self.encode(list(value))}
            case frozenset():
                return {"set": self.encode(sorted(value))}
            case Mapping():
                return {"dict": [self.encode(list(pair)) for pair in value.items()]}
            case Tensor():
                return {"tensor": self._store(value), "shape": list(value.shape)}
            case np.ndarray():
                return {"array": self._store(value), "shape": list(value.shape)}
        kind = self._tags.get(type(value))
        if kind is None:
            raise TypeError(f"A saved fit has no tag for a {type(value).__name__}.")
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"kind": kind, "fields": {name: self.encode(getattr(value, name)) for name in names}}

    def _store(self, value: Tensor | NDArray[Any]) -> str:
        if id(value) not in self._seen:
            name = f"arrays/{len(self.arrays)}.npy"
            self._seen[id(value)] = name, value
            self.arrays[name] = value.numpy(force=True) if isinstance(value, Tensor) else value
        return self._seen[id(value)][0]


class Decoder:
    """Builds only the classes in `tags`, and only from fields of the declared types."""

    def __init__(
        self,
        tags: Mapping[str, type],
        read: Callable[[str], NDArray[Any]],
        device: torch.device,
        upgrades: Sequence[Upgrade] = (),
    ) -> None:
        # What several records shared when they were saved, they share again.
        self._tags, self._upgrades, self._read = tags, upgrades, cache(read)
        self._tensor = cache(lambda name: torch.from_numpy(self._read(name)).to(device))

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"float": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(self.decode(items))
            case {"set": list(items)} if all(isinstance(item, str | int) for item in items):
                return frozenset(items)
            case {"dict": list(pairs)}:
                try:
                    return dict(self.decode(pairs))
                except (TypeError, ValueError):
                    raise Damaged("a mapping in it is malformed") from None
            case {"array": str(name), "shape": shape}:
                return _shaped(name, self._read(name), shape)
            case {"tensor": str(name), "shape": shape}:
                return _shaped(name, self._tensor(name), shape)
            case {"kind": str(kind), "fields": dict(fields)}:
                return self._record(kind, fields)
            case dict():
                raise Damaged(f"it holds the malformed value {node!r:.60}")
        return node

    def _record(self, kind: str, fields: dict[str, Any]) -> Any:
        values = {name: self.decode(node) for name, node in fields.items()}
        for upgrade in self._upgrades:
            try:
                tag, values = upgrade(kind, values)
            except MISFITS as error:
                raise Damaged(f"a {kind:.60} in it is malformed ({error})") from None
            if tag is None:
                return values
            kind = tag
        cls = self._tags.get(kind)
        if cls is None:
            raise Unknown(f"a part of the kind {kind!r:.60}")
        declared = {field.name for field in dataclasses.fields(cls)}
        # To drop a field could change what the others mean.
        if extra := set(values) - declared:
            raise Unknown(f"a {kind} with the field {min(extra)!r:.60}")
        for name, value in values.items():
            if not _conforms(value, _hints(cls).get(name, Any)):
                raise Damaged(f"the {name} of a {kind} in it is of the wrong type")
        try:
            return cls(**values)
        except (TypeError, ValueError) as error:
            raise Damaged(f"a {kind} in it is incomplete ({error})") from None


def _shaped(name: str, array: Tensor | NDArray[Any], shape: Any) -> Tensor | NDArray[Any]:
    if list(array.shape) != shape:
        raise Damaged(f"'{name}' has the shape {list(array.shape)}, not {shape!r:.60}")
    return array


@cache
def _hints(cls: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(cls)
    except NameError:
        # A type that is imported only for type checkers.
        return {}


def _conforms(value: Any, hint: Any) -> bool:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, option) for option in arguments)
    if origin is typing.Literal:
        return isinstance(value, str | int) and value in arguments
    if origin is float:
        return isinstance(value, int | float)
    if origin is Any or not isinstance(origin, type):
        return True
    if not isinstance(value, origin):
        return False
    items: Any = value
    if origin is dict and arguments:
        return all(_conforms(pair, tuple[arguments]) for pair in items.items())  # type: ignore[valid-type]
    if origin is tuple and arguments and arguments[-1] is not ...:
        return len(items) == len(arguments) and all(map(_conforms, items, arguments))
    if origin in (tuple, list, frozenset) and arguments:
        return all(_conforms(item, arguments[0]) for item in items)
    return True
