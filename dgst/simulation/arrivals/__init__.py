"""Sampling who comes and when, from the point process and the demand model."""
