"""`accelerate`: which layers to prune or hash, and by how much, for a wanted agreement."""
