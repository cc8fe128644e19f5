"""A family of Keras layers a module. Each has a `LOWERINGS`, and `lower.py` joins them into one table."""
