"""A model, or the whole detector, as C for a microcontroller."""
