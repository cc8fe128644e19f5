"""Training a detector for events: one channel at a time, judged by seizures found and false alarms."""
