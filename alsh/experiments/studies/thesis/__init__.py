"""Feeney 2019, the ALSH thesis."""
