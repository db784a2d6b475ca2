"""The encoders, which turn an agent's points into the features that it can send."""
