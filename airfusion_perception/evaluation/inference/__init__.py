"""Takes one frame from its clouds to its boxes, at any number of operating points."""
