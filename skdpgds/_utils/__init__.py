"""Checks, warnings and guards that any part may use."""
