"""CSV, TSV and text exports."""
