"""Compact execution of converted models."""
