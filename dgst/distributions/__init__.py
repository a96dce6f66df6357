"""Known laws of arrivals and service times."""
