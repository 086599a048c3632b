"""Vink 2020, sparse layers and LSH search."""
