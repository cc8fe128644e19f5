"""A recording's labelled seizures, one module a convention."""
