"""Frozen dataclasses of tensors: listing, replacing and storing what they hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


class Record:
    """Base of potentials and maps. Fields are tensors, records, tuples of them, or plain values."""

    trainable: ClassVar[tuple[str, ...]] = ()
    """The fields that training changes."""

    def parameters(self) -> list[Tensor]:
        """The tensors that training changes, for a torch optimiser."""
        return [tensor for name in self.trainable for tensor in _walk(getattr(self, name))]

    def with_parameters(self, tensors: Iterable[Tensor]) -> Self:
        """A copy that holds `tensors`, given in the order of `parameters`."""
        supply = iter(tensors)
        return self._rebuild(lambda _: next(supply), trainable_only=True)

    def to(self, device: torch.device | str) -> Self:
        return self._rebuild(lambda tensor: tensor.to(device), trainable_only=False)

    def detach(self) -> Self:
        return self._rebuild(Tensor.detach, trainable_only=False)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _rebuild(self, change: Callable[[Tensor], Tensor], *, trainable_only: bool) -> Self:
        def visit(item: Any) -> Any:
            if isinstance(item, Record):
                return item._rebuild(change, trainable_only=trainable_only)
            if isinstance(item, tuple):
                return tuple(map(visit, item))
            return change(item) if isinstance(item, Tensor) else item

        every = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        names = self.trainable if trainable_only else every
        return self.replace(**{name: visit(getattr(self, name)) for name in names})


def _walk(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Record):
        yield from item.parameters()
    elif isinstance(item, tuple):
        for part in item:
            yield from _walk(part)
    else:
        yield item
