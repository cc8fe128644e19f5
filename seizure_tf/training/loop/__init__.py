"""Fitting a model to batches of windows."""
