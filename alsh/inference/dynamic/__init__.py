"""Layers that choose their filters for each input, and pass on only the active channels."""
