"""Numerical loops that run as plain Python at first, and are compiled once a search needs them."""
