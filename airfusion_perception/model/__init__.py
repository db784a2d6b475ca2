"""The pillar encoder, the receiver, the backbone, the heads and their checkpoints."""
