"""The compiled loops of the stations. They take arrays, and know nothing of torch."""
