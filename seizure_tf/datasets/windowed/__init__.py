"""Windows that the user has cut already: NumPy arrays, an `.npz` file, or MNE's epochs."""
