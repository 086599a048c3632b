"""Runs programs with NumPy and the compiled kernels alone. Nothing here imports PyTorch."""

from alsh.runtime.model import Model, load
from alsh.runtime.preprocessing import Preprocessing
from alsh.runtime.watching import RangeWarning

__all__ = ["Model", "Preprocessing", "RangeWarning", "load"]
