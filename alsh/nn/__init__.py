"""Layers, selectors and model conversion."""
