"""The calls made for CUDA and MPS, with PyTorch's side replaced: neither device is here."""

from datetime import timedelta
from unittest.mock import Mock

import pytest
import torch

from alsh.experiments.errors import UserError
from alsh.experiments.training import distributed


@pytest.fixture
def join(monkeypatch):
    """This process as the second of two ranks. Gives the call that joins the group."""
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(distributed, "atexit", Mock())
    monkeypatch.setattr(distributed.dist, "init_process_group", Mock())
    return distributed.dist.init_process_group


def test_cuda_ranks_get_their_own_gpu_a_cpu_back_end_and_patience(join, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", Mock())
    monkeypatch.setattr(torch, "empty", Mock())
    monkeypatch.setattr(distributed.dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", False)
    monkeypatch.setattr(torch.backends.cudnn, "conv", Mock(fp32_precision="tf32"))
    monkeypatch.setattr(torch.backends.cuda, "matmul", Mock(fp32_precision="tf32"))
    assert distributed.pick_device("auto") == torch.device("cuda:1")
    assert torch.backends.cudnn.deterministic and not torch.backends.cudnn.benchmark
    assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    torch.cuda.set_device.assert_called_once_with(torch.device("cuda:1"))
    backends = torch.distributed.distributed_c10d.BackendConfig(*join.call_args.args)
    assert backends.get_device_backend_map() == {"cpu": "gloo", "cuda": "nccl"}
    assert join.call_args.kwargs["timeout"] >= timedelta(days=7)
    with pytest.raises(UserError, match="every rank on one GPU"):
        distributed.pick_device("cuda:0")


def test_ranks_do_not_use_mps(join, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert distributed.pick_device("auto").type == "cpu" and join.call_args.args == ("gloo",)
    with pytest.raises(UserError, match="device=cpu"):
        distributed.pick_device("mps")
