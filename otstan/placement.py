"""The device that `device="auto"` stands for."""

from __future__ import annotations

import torch

from otstan.targets.torch_target import Target

# A fit makes many thousands of small steps, each of which is slower on a GPU, and Stan's batches
# cross to the CPU and back. Only the work on so many values, draws times parameters, repays that.
DEVICE_VALUES = 2 * 10**7


def automatic_device(dim: int, draws: int, target: Target | None = None) -> torch.device:
    cpu, cuda = torch.device("cpu"), torch.device("cuda")
    if not torch.cuda.is_available():
        return cpu
    first, second = (cuda, cpu) if dim * draws >= DEVICE_VALUES else (cpu, cuda)
    moved = target is not None and not _runs_on(target, first) and _runs_on(target, second)
    return second if moved else first


def _runs_on(target: Target, device: torch.device) -> bool:
    """A function that holds tensors of its own runs only where they are."""
    points = torch.full((2, target.dim), 0.5, dtype=torch.float64, device=device)
    try:
        return target.log_density(points).device.type == device.type
    except (ValueError, ArithmeticError, torch.linalg.LinAlgError):
        # The point is outside the support, which the function got far enough to see.
        return True
    except (RuntimeError, TypeError, IndexError, AttributeError):
        return False
