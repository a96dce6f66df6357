"""Reads logs of a network, in which a case makes visits to stations."""
