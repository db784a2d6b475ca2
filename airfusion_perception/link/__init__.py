"""The link as users configure it: its settings, and the layer for their own models."""
