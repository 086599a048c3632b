"""Layers whose filters are known beforehand, compiled into native programs."""
