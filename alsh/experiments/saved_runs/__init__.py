"""Using finished runs: listing, loading, scoring and predicting."""
