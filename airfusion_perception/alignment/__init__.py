"""Helpers correct their pose and their delay before they send, by the cars that the ego lists."""
