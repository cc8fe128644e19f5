"""A .tflite file at rest: its metadata, the interpreters, the shipped files."""
