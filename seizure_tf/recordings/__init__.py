"""A recording, whatever its format, and reading one in blocks."""
