"""Training and testing a seizure predictor on one patient's recordings."""
