"""Parsers for text, YAML and JSON that limit their input and never run code."""
