"""Fake CUDA tensors that hold real values, so that a whole fit can run on them.

A tensor stays in the CPU's memory and carries a mark. A marked tensor reports the device
cuda:0, and CUDA's rules are enforced: it cannot meet an unmarked one, nor become an array.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda:0"), torch.device("cpu")
PROPERTIES = {
    Tensor.device.__get__: lambda marked: CUDA if marked else CPU,
    Tensor.is_cuda.__get__: lambda marked: marked,
    Tensor.is_cpu.__get__: lambda marked: not marked,
}
INDEXING = ("__getitem__", "__setitem__", "index_put", "index_put_")
# These take only the shape of their other tensor, or copy between devices.
UNCHECKED = ("copy_", "view_as", "expand_as", "reshape_as", "new_tensor")


class WrongDevice(BaseException):
    """Not an Exception, so that no handler in the code under test can hide it."""


def marked(item):
    return getattr(item, "_on_fake_cuda", False)


def _mark(result):
    for item in tree_leaves(result):
        if isinstance(item, Tensor):
            item._on_fake_cuda = True
    return result


class FakeCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.crossings = []
        """("up" or "down", whether the host's side was pinned), for each copy."""
        self.calls = []
        """The name of every function, and "down" or "up" for each copy."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if function in PROPERTIES:
            return PROPERTIES[function](marked(args[0]))
        self.calls.append(name)
        if name in ("to", "cpu", "cuda"):
            return self._move(name, args[0], args[1:], kwargs)
        if name in ("numpy", "__array__") and marked(args[0]) and not kwargs.get("force"):
            raise WrongDevice("A CUDA tensor cannot become an array.")

        tensors = [item for item in tree_leaves((args, kwargs)) if isinstance(item, Tensor)]
        remote = any(map(marked, tensors))
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            if name == "as_tensor" and tensors and marked(tensors[0]) != remote:
                args = (args[0].clone(), *args[1:])
        elif name in UNCHECKED:
            remote = marked(args[0])
            if name == "copy_" and remote != marked(args[1]):
                self._cross(args[1], args[0])
        elif name in INDEXING:
            # Indices and assigned values may come from the host, but not go to it.
            if not marked(args[0]) and any(marked(i) and i.ndim for i in tree_leaves(args[1])):
                raise WrongDevice("A CPU tensor has CUDA indices.")
            remote = marked(args[0])
            if name == "__setitem__" and isinstance(args[2], Tensor) and args[2].ndim:
                by_tensor = any(isinstance(i, Tensor) for i in tree_leaves(args[1]))
                if by_tensor and remote != marked(args[2]):
                    raise WrongDevice("Indexed assignment mixes CUDA and CPU tensors.")
        elif name == "grad":
            results = function(*args, **kwargs)
            pairs = zip(results, tree_leaves(args[1]), strict=True)
            return tuple(_mark(result) if marked(leaf) else result for result, leaf in pairs)
        elif remote and any(item.ndim and not marked(item) for item in tensors):
            raise WrongDevice(f"{name} mixes CUDA and CPU tensors.")
        if remote and kwargs.get("generator") is not None:
            raise WrongDevice(f"{name} fills a CUDA tensor from a CPU generator.")

        pinned = kwargs.pop("pin_memory", False)
        result = function(*args, **kwargs)
        if pinned:
            result._pinned = True
        return _mark(result) if remote else result

    def _move(self, name, tensor, args, kwargs):
        remote, dtype = {"cpu": False, "cuda": True}.get(name, marked(tensor)), tensor.dtype
        for item in (*args, *kwargs.values()):
            if isinstance(item, Tensor):
                remote, dtype = marked(item), item.dtype
            elif isinstance(item, torch.dtype):
                dtype = item
            elif isinstance(item, str | torch.device):
                remote = torch.device(item).type == "cuda"
        result = tensor.to(dtype, copy=remote != marked(tensor))
        if remote != marked(tensor):
            self._cross(tensor, result)
        return _mark(result) if remote else result

    def _cross(self, source, target):
        host = target if marked(source) else source
        self.crossings.append(("down" if marked(source) else "up", hasattr(host, "_pinned")))
        self.calls.append(self.crossings[-1][0])
