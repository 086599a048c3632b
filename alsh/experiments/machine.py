"""The hardware that a run or a study is on, in words."""

import platform
import re
import sys
from pathlib import Path

import psutil
import torch


def core_count() -> int:
    """Physical cores that this process may use."""
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else sys.maxsize
    return min(psutil.cpu_count(logical=False) or 1, allowed)


def hardware(device: torch.device) -> str:
    cpu = f"{_processor()}, {core_count()} cores"
    accelerator = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return cpu if device.type == "cpu" else f"{cpu}; training on {accelerator}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    name = match[1] if match else platform.processor() or platform.machine()
    return f"{name} ({torch.backends.cpu.get_cpu_capability()})"
