"""A folder of the user's own labelled recordings."""
