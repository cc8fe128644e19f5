"""Removing the arithmetic that trained weights do not need, within one error budget."""
