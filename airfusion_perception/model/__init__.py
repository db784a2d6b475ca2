"""The interface for networks, the built-in detector with its parts, and checkpoints."""
