"""From data and models to decisions: calibration, staffing and sensitivity."""
