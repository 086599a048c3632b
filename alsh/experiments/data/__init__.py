"""Readers for the files that people have, and batches made from them."""
