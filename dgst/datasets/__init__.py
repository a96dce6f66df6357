"""Logs that need no file of the user's: synthetic systems and downloads."""
