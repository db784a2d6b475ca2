"""A resumable pass over a data set, shared among ranks and worker processes."""
