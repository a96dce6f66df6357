"""Reads, writes and describes the logs of service systems."""
