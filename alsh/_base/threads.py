"""PyTorch's OpenMP threads around a fork, and work that must start none.

GNU OpenMP's threads do not survive a fork, and a child that waits for them hangs.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch

_SOFT_PAUSE = 1  # omp_pause_soft: the threads end, the settings stay
_torch = ctypes.CDLL(torch._C.__file__) if os.name == "posix" else None  # with what it links to

if hasattr(_torch, "omp_pause_resource_all"):
    # Both processes then start new threads when they next need them.
    os.register_at_fork(before=partial(_torch.omp_pause_resource_all, _SOFT_PAUSE))  # type: ignore[union-attr]


@contextmanager
def one_thread() -> Iterator[None]:
    """For the calling thread alone. `torch.set_num_threads` would also reach threads yet to start."""
    count = torch.get_num_threads()  # this also makes PyTorch set the thread up, before we do
    with ExitStack() as stack:
        if set_openmp := getattr(_torch, "omp_set_num_threads", None):
            stack.callback(set_openmp, count)
            set_openmp(1)
        if set_mkl := getattr(_torch, "MKL_Set_Num_Threads_Local", None):
            stack.callback(set_mkl, set_mkl(1))
        yield
