"""Learning a network's pools, routes and delays."""
