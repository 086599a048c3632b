"""Measuring. Each module has `measure(setup)`, which returns a raw record of plain values."""
