"""Tools that treat any PyTorch model as a graph: tracing, copying, folding and checking it."""
