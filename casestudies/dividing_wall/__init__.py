"""Two columns with a dividing wall. Both are reconstructions, since Klemets (2019) leaves out data."""
