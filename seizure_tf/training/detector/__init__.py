"""Training a detector for events: scored by the seizures that it finds and by its false alarms."""
