"""A network of stations that was learned from a log: its routes, delays and pools, and simulations of it."""
