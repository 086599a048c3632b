"""Where this process stands under torchrun, and on which device it computes."""

import atexit
import os
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from alsh.experiments.errors import UserError

T = TypeVar("T")

# PyTorch gives up after 10 or 30 minutes, and rank 0 may wait for hours for a run that another
# process is training. A rank that dies is noticed by torchrun, which then stops the others.
_PATIENCE = timedelta(days=14)


def rank() -> int:
    return dist.get_rank() if _active() else 0


def world_size() -> int:
    return dist.get_world_size() if _active() else 1


def pick_device(name: str) -> torch.device:
    """Resolve `auto`, and join the process group when started by torchrun."""
    several = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if name == "auto":
        accelerated = "mps" if torch.backends.mps.is_available() and not several else "cpu"
        name = "cuda" if torch.cuda.is_available() else accelerated
    if several and name.startswith("mps"):
        raise UserError("PyTorch has no collectives for MPS; under torchrun, use device=cpu")
    if name.startswith("cuda:") and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        raise UserError(f"device={name} would put every rank on one GPU; use device=cuda")
    try:
        device = torch.device(name)
        if device.type == "cuda":
            if device.index is None:
                device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
                name = str(device)
            torch.cuda.set_device(device)  # seeding and NCCL act on the current device
            _make_cuda_exact()
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, AttributeError, ImportError) as error:
        raise UserError(f"device={name} cannot be used here; try auto, cpu, cuda or mps") from error
    if several and not _active():
        # NCCL takes CUDA tensors only. Python objects, and any tensor on the CPU, go through Gloo.
        nccl = device.type == "cuda" and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=_PATIENCE)
        atexit.register(dist.destroy_process_group)
    return device


def _make_cuda_exact() -> None:
    """cuDNN's default TF32 flips hashes, and its fastest algorithms would spoil exact resuming."""
    backends: Any = torch.backends
    backends.cudnn.conv.fp32_precision = backends.cuda.matmul.fp32_precision = "ieee"
    backends.cudnn.deterministic, backends.cudnn.benchmark = True, False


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
