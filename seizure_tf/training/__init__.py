"""The driver, the fit loop, and a folder for each kind of run."""
