"""Simulated signal: rhythms, seizures, artifacts and whole patients."""
