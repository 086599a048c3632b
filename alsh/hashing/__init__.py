"""Projections, LSH families, an index, random features and Newton sketch."""

from alsh.hashing import mips, mode
from alsh.hashing.families import CrossPolytopeHash, L2Hash, SignHash
from alsh.hashing.features import AngularFeatures, GaussianFeatures
from alsh.hashing.hadamard import fwht
from alsh.hashing.index import LSHIndex
from alsh.hashing.newton import newton_sketch
from alsh.hashing.projections import PROJECTIONS, make_projection
from alsh.hashing.tables import tables_needed

__all__ = [
    "PROJECTIONS",
    "AngularFeatures",
    "CrossPolytopeHash",
    "GaussianFeatures",
    "L2Hash",
    "LSHIndex",
    "SignHash",
    "fwht",
    "make_projection",
    "mips",
    "mode",
    "newton_sketch",
    "tables_needed",
]
