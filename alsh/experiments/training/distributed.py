"""Where this process stands under torchrun, and on which device it computes."""

import atexit
import os
from typing import TypeVar

import torch
import torch.distributed as dist

from alsh.experiments.errors import UserError

T = TypeVar("T")


def rank() -> int:
    return dist.get_rank() if _active() else 0


def world_size() -> int:
    return dist.get_world_size() if _active() else 1


def pick_device(name: str) -> torch.device:
    """Resolve `auto`, and join the process group when started by torchrun."""
    if name == "auto":
        accelerated = "mps" if torch.backends.mps.is_available() else "cpu"
        name = "cuda" if torch.cuda.is_available() else accelerated
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
            torch.cuda.set_device(device)
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, AttributeError) as error:
        raise UserError(f"device={name} cannot be used here; try auto, cpu, cuda or mps") from error
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _active():
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(dist.destroy_process_group)
    return device


def from_first_rank(value: T) -> T:
    box = [value]
    if _active():
        dist.broadcast_object_list(box)
    return box[0]


def mean_over_ranks(value: torch.Tensor) -> torch.Tensor:
    if not _active():
        return value
    total = value.float().clone()
    dist.all_reduce(total)
    return total / world_size()


def share_buffers(model: torch.nn.Module) -> None:
    """Give every rank the first rank's tables and BatchNorm statistics."""
    if _active():
        for buffer in model.buffers():
            dist.broadcast(buffer, 0)


def _active() -> bool:
    return dist.is_available() and dist.is_initialized()
