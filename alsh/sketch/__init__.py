"""Representer Sketch: a trained model as a small array of counters."""

from alsh.sketch.distill import distill, fit_kernel_model, sketch_kernel_model
from alsh.sketch.kernel import KernelModel
from alsh.sketch.race import RaceSketch
from alsh.sketch.representer import RepresenterSketch

__all__ = [
    "KernelModel",
    "RaceSketch",
    "RepresenterSketch",
    "distill",
    "fit_kernel_model",
    "sketch_kernel_model",
]
