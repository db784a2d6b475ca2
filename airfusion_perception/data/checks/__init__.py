"""Checks that warn of data which can be read but would give wrong results."""
