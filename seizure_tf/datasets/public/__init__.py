"""The published collections, one file each."""
