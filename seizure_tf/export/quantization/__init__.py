"""From a float graph to one in a smaller precision."""
