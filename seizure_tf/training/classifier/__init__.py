"""Training a classifier of windows."""
