"""Turns the metrics of a pass into tables and result files."""
