"""The monitor: its sources, its loop, and the outputs that keep the evidence and tell someone."""
