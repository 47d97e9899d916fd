"""Self-calibration of radio-interferometer data."""
