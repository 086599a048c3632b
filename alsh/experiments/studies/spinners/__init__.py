"""Morvan et al. 2018, Structured Spinners."""
