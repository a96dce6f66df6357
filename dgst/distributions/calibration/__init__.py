"""Calibration, which recovers one distribution of service times from what a stationary queue shows."""
