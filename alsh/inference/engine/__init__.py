"""Whole stretches of a model as native programs: one layout, fused steps, measured kernels."""
