"""The second stage, which refines each proposed box with the agent's own points."""
