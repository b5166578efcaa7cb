"""A local model from the runs of a simulator."""
