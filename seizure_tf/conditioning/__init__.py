"""Resampling, filters and the background level: one causal implementation."""
