"""Giving a model hashed layers, fitting them to data, and repairing what they drop."""
