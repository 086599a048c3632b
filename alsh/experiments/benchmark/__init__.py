"""Timing models against other runtimes, and loading real networks and photos for that."""
