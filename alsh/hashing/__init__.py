"""Projections, LSH families, transforms for inner-product search, and collision theory."""

from alsh.hashing.families import CrossPolytopeHash, HashFamily, L2Hash, SignHash
from alsh.hashing.projections import PROJECTIONS, Projection, make_projection

__all__ = [
    "PROJECTIONS",
    "CrossPolytopeHash",
    "HashFamily",
    "L2Hash",
    "Projection",
    "SignHash",
    "make_projection",
]
