"""Rewrites of a float graph that leave it less work."""
