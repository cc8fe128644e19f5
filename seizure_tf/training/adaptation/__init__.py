"""Teaching a finished detector one patient or one amplifier, from a few reviewed events."""
