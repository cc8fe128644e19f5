"""The monitor: its loop, event log and alarm program."""
