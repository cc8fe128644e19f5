"""Where a monitor's samples come from: one file a source."""
