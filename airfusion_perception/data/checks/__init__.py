"""Checks that warn about data that can be read but would give wrong results."""
