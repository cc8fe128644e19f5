"""Timing and profiling a .tflite file."""
