"""Closed forms in plain linear algebra. They check every result, and know nothing of Pyomo."""
