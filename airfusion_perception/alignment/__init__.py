"""Pose and delay correction at the helpers, based on a list of cars that the ego broadcasts."""
