"""AP, runs over data sets, and their result files."""
