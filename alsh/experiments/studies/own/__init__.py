"""This project's own work."""
