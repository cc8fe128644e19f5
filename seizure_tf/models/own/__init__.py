"""A model that the user brings: as an object, a builder, a `.keras` file or a `.py` file."""
