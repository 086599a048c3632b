"""Hydra configs, in a package so that an installed command finds them."""
