"""The formats that MNE reads, and what it leaves undone in each."""
