"""The run folder at rest, so that export and evaluation need no trainer."""
