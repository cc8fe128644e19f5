"""From samples to events: the engine, its rules, `detect`, and where results go."""
