"""The parts of the page on which events are reviewed: its cases, traces, overview, scripts and style."""
