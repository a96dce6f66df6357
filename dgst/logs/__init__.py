"""Logs of service systems: reading, generating and describing them."""
