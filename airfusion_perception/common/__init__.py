"""Utilities that every layer uses: errors, settings, files, seeds, devices and ranks."""
