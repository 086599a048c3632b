"""Outputs that are computed only once it is known which of them matter."""
