"""The detection heads. Each has its own training targets, loss and box decoding."""
