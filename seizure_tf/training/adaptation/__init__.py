"""Fine-tuning a finished detector to one patient or one amplifier, from a few reviewed events."""
