"""Simulated EEG, for trying the tools without data."""
