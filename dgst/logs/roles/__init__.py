"""Guesses which column plays which role, and offers options where that is unclear."""
