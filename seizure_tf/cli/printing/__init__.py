"""What the commands share of their output."""
