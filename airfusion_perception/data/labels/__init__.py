"""Ground-truth labels: which classes count, and how boxes move between frames."""
