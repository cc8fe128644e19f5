"""What the channels are: names, montages, units, and stretches without signal."""
